"""Private: topics, the wire format, the asyncio node loop and broker set-up."""
