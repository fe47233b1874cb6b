"""aiomqtt's client, less one race."""

from typing import Any

import aiomqtt


class Client(aiomqtt.Client):
    """aiomqtt notes a socket's number and watches it a moment later.

    If the broker dies in that moment, the number is closed or already another socket's.
    """

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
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
