"""Logs each event."""

from typing import Any

import airlock


@airlock.hook()
def announce(event: dict[str, Any]) -> None:
    airlock.log(f"heard {event['event']}")
