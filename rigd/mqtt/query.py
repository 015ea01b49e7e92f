"""A question about a rig's record, on `rigd/NAME/query`. It is answered on `reply/ASKER`.

This is private to the dashboard and the notifier. Times are Unix times, by the rig's clock.
"""

import re
from typing import Literal, NamedTuple, get_args

from rigd.mqtt import wire

Mode = Literal["off", "manual", "auto", "tripped"]
#: Their places are the values of an answer's `mode` column.
MODES: tuple[str, ...] = get_args(Mode)
_MOST_BYTES = 1000
_ASKER = re.compile("[0-9a-f]{32}")


class Query(NamedTuple):
    asker: str
    id: int
    #: "trend" is thinned, "samples" comes in pages, and "events" has those alone.
    kind: str
    start: float
    end: float
    #: For the next page: the `after` of the last.
    after: tuple[int, int] = (0, -1)


def read_query(payload: bytes) -> Query | None:
    try:
        given = Query(**wire.decode(payload[:_MOST_BYTES].decode()))
        run, seq = (max(min(int(number), 2**62), -1) for number in given.after)
        times = float(given.start), float(given.end)
        query = Query(given.asker, int(given.id), given.kind, *times, (run, seq))
        sound = _ASKER.fullmatch(query.asker) and query.kind in ("trend", "samples", "events")
    except (ValueError, TypeError, OverflowError):
        return None
    return query if sound and -1e12 <= query.start < query.end <= 1e12 else None
