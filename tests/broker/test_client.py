"""A broker that dies at an awkward moment."""

import asyncio
import gc
import socket

from paho.mqtt.client import MQTT_ERR_CONN_LOST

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


def test_a_disconnection_that_nobody_waits_for_is_not_logged():
    async def errors_in_the_loop():
        errors = []
        asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
        Client("localhost")._disconnected.set_exception(OSError("the broker has gone"))
        await asyncio.sleep(0)
        gc.collect()
        return errors

    assert asyncio.run(errors_in_the_loop()) == []


def test_a_reset_connection_is_left_to_the_link_to_report(caplog):
    class Reset:
        def recv(self, _):
            raise ConnectionResetError

    async def read():
        paho = Client("localhost")._client
        paho._sock = Reset()
        try:
            return paho._packet_read()
        finally:
            paho._sock = None

    assert asyncio.run(read()) == MQTT_ERR_CONN_LOST
    assert not caplog.records
