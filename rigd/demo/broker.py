"""The demo's broker. amqtt is good enough for that, and not for a lab: use Mosquitto there."""

import asyncio
import sys
from typing import Any

from amqtt.broker import Broker
from amqtt.mqtt.connect import ConnectPacket, ConnectPayload
from amqtt.session import Session

_MQTT_3_1_1 = 4


class _ConnectPayload(ConnectPayload):  # type: ignore[misc]
    @classmethod
    async def from_stream(cls, reader: Any, fixed: Any, variable: Any) -> Any:
        """amqtt takes the properties of MQTT 5 for the length of a client id, and waits for more.

        With this stand-in it goes on to refuse the version, so a client asks for 3.1.1 at once.
        """
        if variable.proto_level != _MQTT_3_1_1:
            return cls(client_id="", will_topic="", will_message=b"")
        return await super().from_stream(reader, fixed, variable)


class _Broker(Broker):  # type: ignore[misc]
    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        """amqtt sends every new client the retained messages of all others' subscriptions.

        mosquitto_pub has left by then, and the failed write would lose what it published.
        """
        if any(other is session for other, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


async def _serve(port: str) -> None:
    ConnectPacket.PAYLOAD = _ConnectPayload
    listeners = {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}}
    plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    await _Broker({"listeners": listeners, "plugins": plugins}).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(_serve(sys.argv[1]))
