"""The synthesized stack on moto: its real state machine, and its real handlers in their own processes."""

from tests.emulator.emulator import Emulator
from tests.emulator.wire import Request, Response, refusal

__all__ = ["Emulator", "Request", "Response", "refusal"]
