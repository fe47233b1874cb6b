"""aiomqtt's client, less two races when the broker dies."""

import logging
from typing import Any

import aiomqtt

# The link says once why it is down. The client would say so at every attempt, in every process.
_SILENT = logging.getLogger(__name__)
_SILENT.setLevel(logging.CRITICAL)


class Client(aiomqtt.Client):
    """Each race would put a traceback in the log of a node that is well."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, logger=_SILENT, **options)
        # If the broker goes just as the node stops, nobody is left to read why.
        for future in (self._connected, self._disconnected):
            future.add_done_callback(lambda done: done.cancelled() or done.exception())

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """aiomqtt watches the socket's number a moment later, when it may be closed or reused."""

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch() -> None:
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(watch)
