"""The API's answers about the audit, as docs/audit.md describes them."""

from dataclasses import replace
from http import HTTPStatus
from itertools import islice

from veriproxy.audit.auditor import Auditor
from veriproxy.audit.faults import Standing
from veriproxy.audit.tally import Tally
from veriproxy.report.faults import fault_json
from veriproxy.web import shapes
from veriproxy.web.access import Access
from veriproxy.web.api import _MOST_BYTES, encode
from veriproxy.web.guard import Refusal
from veriproxy.web.shapes import MOST_ITEMS, Json


class FaultsApi:
    def __init__(self, audit: Auditor, access: Access) -> None:
        self._faults = audit.faults
        self._tally = Tally(audit)
        self._access = access

    async def faults(self, offset: int, limit: int, brief: bool) -> bytes:
        """The latest first. Only their details need the model."""
        standing, tally = self._faults.standing, self._tally
        items, size = [], 0
        for one in islice(reversed(standing.values()), offset, offset + limit):
            if size < _MOST_BYTES:
                items.append(_brief(one) if brief else await self._detail(one))
                size += len(encode(items[-1]))
        about = {"sources": tally.sources, "coverage": tally.coverage, "evidence": tally.evidence}
        return encode({"total": len(standing), **about, "faults": items})

    async def fault(self, id_: int) -> bytes:
        found = next((one for one in self._faults.standing.values() if one.fault.id == id_), None)
        if found is None:
            raise Refusal(HTTPStatus.NOT_FOUND, f"no fault with the id {id_} stands")
        return encode(await self._detail(found))

    async def _detail(self, standing: Standing) -> Json:
        return await self._access.ask(lambda: _whole(standing))


def _brief(standing: Standing) -> Json:
    fault = standing.fault
    return {
        "id": fault.id,
        "kind": fault.kind.value,
        "source": fault.source,
        "switches": list(fault.switches),
        "message": shapes.clipped(fault.message),
        "example": str(fault.example),
        "since": shapes.time_json(standing.since.timestamp()),
    }


def _whole(standing: Standing) -> Json:
    """The event's shape, with its lists cut short, and `truncated` if any was."""
    fault = standing.fault
    short = replace(
        fault, expected=shapes.shortened(fault.expected), observed=shapes.shortened(fault.observed)
    )
    shape: Json = fault_json(short)
    terms = shape["packets"]
    packets = terms and [{**term, "except": term["except"][:MOST_ITEMS]} for term in terms[:MOST_ITEMS]]
    whole = packets == terms and (short.expected, short.observed) == (fault.expected, fault.observed)
    return shape | _brief(standing) | {"packets": packets, "truncated": not whole}
