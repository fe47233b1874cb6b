"""A socket that closes just as the client wants to write to it."""

import asyncio
import socket

from gridarbor.broker.client import Client


def test_a_socket_that_has_closed_meanwhile_is_not_watched():
    async def errors_in_the_loop():
        errors = []
        asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
        paho = Client("localhost")._client
        with socket.socket() as sock:
            paho.on_socket_register_write(paho, None, sock)
        await asyncio.sleep(0)
        return errors

    assert asyncio.run(errors_in_the_loop()) == []
