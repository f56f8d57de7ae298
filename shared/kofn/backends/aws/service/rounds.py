"""An execution's orders, which only its Fan out state can send."""

from typing import Any

import msgspec
from msgspec import Struct

from kofn.backends.aws.deployment import Deployment
from kofn.pipeline.model.messages import Order


class Round(Struct, frozen=True):
    """Orders after the first. The decoder that stores a round first has settled it for all the others."""

    orders: list[Order]
    sent: float


def fan_out(stack: Deployment, orders: list[Order]) -> dict[str, Any]:
    """The input of the Fan out state."""
    workers = [
        {
            "worker": order.worker,
            "kind": stack.kind(order.worker),
            "name": stack.worker_name(order.worker),
            "message": msgspec.to_builtins(order),
        }
        for order in orders
    ]
    return {"round": orders[0].round, "workers": workers}
