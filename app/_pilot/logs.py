"""A node's log: one JSON object a line on standard error, where systemd's journal finds it."""

import json
import logging
from collections import Counter
from datetime import UTC, datetime

_log = logging.getLogger("gridarbor.node")


def tell(event: str, message: str, level: int = logging.INFO, /, **fields: object) -> None:
    """Log an event, named by a fixed word that programs can look for."""
    _log.log(level, "%s", message, extra={"event": event, "fields": fields})


def tell_rarely(counts: Counter[str], reason: str, message: str, *, trace: bool = False) -> None:
    """Count a drop, and log the 1st, 2nd, 4th, 8th and so on, so that a flood fills no disk."""
    counts[reason] += 1
    if counts[reason].bit_count() == 1:
        extra = {"event": "dropped", "fields": {"reason": reason, "count": counts[reason]}}
        _log.warning("%.500s", message, extra=extra, exc_info=trace)


def log_as_json(node: str, *, verbose: bool) -> None:
    """Send all of this process's logging, libraries' too, to standard error."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Json(node))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("gridarbor").setLevel(logging.DEBUG if verbose else logging.INFO)
    # The link says once why it is down. The MQTT client would say so at every attempt.
    logging.getLogger("mqtt").setLevel(logging.CRITICAL)
    logging.captureWarnings(True)


class _Json(logging.Formatter):
    def __init__(self, node: str) -> None:
        super().__init__()
        self._node = node

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat("T", "milliseconds"),
            "level": record.levelname.lower(),
            "node": self._node,
            "event": getattr(record, "event", record.name.rpartition(".")[2]),
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)
