"""Lambda: functions whose sandboxes are simulated machines."""

import json
from dataclasses import dataclass

from kofn.errors import KofnError


@dataclass
class Invocation:
    """A call of a function. ``error`` is the name of its failure, which ``response`` then describes."""

    response: dict | None = None
    error: str | None = None
    has_ended: bool = False

    def end(self, response, error=None):
        self.response, self.error, self.has_ended = json.loads(json.dumps(response)), error, True

    def fail(self, error, message):
        self.end({"errorType": error, "errorMessage": message}, error)


class Function:
    """One function. Each sandbox runs one invocation at a time, and keeps its handler for the next.

    An exception that is no ``KofnError`` is a fault of kofn's, and is raised in the test.

    Args:
        cloud: Makes its machines.
        name: Names them.
        seconds: After so long, an invocation is killed.
        make_handler: Is given a new sandbox's ``Clients``, and returns a function of an event.
    """

    def __init__(self, cloud, name, seconds, make_handler):
        self.seconds = seconds
        self.keeps_sandboxes = True
        self.running = 0
        self.events = []
        """What it has been invoked with."""
        self._cloud, self._name, self._make_handler = cloud, name, make_handler
        self._idle = []

    def start(self, event, on_failure=lambda invocation: None):
        """Invoke the function, without waiting for it."""
        self.events.append(event)
        if self._idle and self.keeps_sandboxes:
            machine, handler = self._idle.pop()
        else:
            clients = self._cloud.clients(self._name)
            machine, handler = clients.clock, self._make_handler(clients)
        invocation, service = Invocation(), self._cloud.service

        def run():
            try:
                invocation.end(handler(json.loads(json.dumps(event))))
            except KofnError as error:
                invocation.fail(type(error).__name__, str(error))

        def supervise():
            service.wait_until(lambda: invocation.has_ended or machine.is_dead, self.seconds)
            self.running -= 1
            if machine.is_dead:
                invocation.fail("Runtime.ExitError", "signal: killed")
            elif invocation.has_ended:
                self._idle.append((machine, handler))
            else:
                machine.kill()
                invocation.fail("Sandbox.Timedout", f"Task timed out after {self.seconds} seconds")
            if invocation.error:
                on_failure(invocation)

        self.running += 1
        machine.start(run)
        service.start(supervise)
        return invocation
