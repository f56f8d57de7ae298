"""Acting as an outside worker's role, with credentials that renew themselves."""

from datetime import UTC, datetime
from typing import NamedTuple

from botocore.credentials import Credentials, DeferredRefreshableCredentials

from kofn.backends.aws.clients import Clients, explained
from kofn.backends.aws.network import STACKS_PATIENCE

_SESSION_SECONDS = 3600  # The most that AWS allows where one role assumes another.


def role_name(stack: str, worker: int, region: str) -> str:
    """Give the name of an outside worker's role. All regions of an account share one list of roles."""
    return f"{stack}-worker-{worker}-{region}"


class Login(NamedTuple):
    """How a worker's processes get their credentials. By default they use the usual ones as they are."""

    profile: str | None = None
    region: str | None = None
    role: str | None = None
    """The ARN of a role to assume with them."""

    def clients(self) -> Clients:
        own = Clients(self.profile, self.region, patience=STACKS_PATIENCE)
        if self.role is None:
            return own
        return Clients(
            self.profile, self.region, patience=STACKS_PATIENCE, credentials=assumed(own, self.role)
        )


def assumed(clients: Clients, role: str) -> Credentials:
    """Give credentials that assume ``role`` when they are first used, and again before they expire."""

    def now() -> datetime:
        return datetime.fromtimestamp(clients.clock.time(), UTC)

    def assume() -> dict[str, str]:
        # AWS also gives a time of expiry, but on its own clock.
        expiry = datetime.fromtimestamp(clients.clock.time() + _SESSION_SECONDS, UTC)
        with explained(f"assume the role {role}"):
            given = clients.sts.assume_role(
                RoleArn=role, RoleSessionName="kofn-work", DurationSeconds=_SESSION_SECONDS
            )["Credentials"]
        return {
            "access_key": given["AccessKeyId"],
            "secret_key": given["SecretAccessKey"],
            "token": given["SessionToken"],
            "expiry_time": expiry.isoformat(),
        }

    return DeferredRefreshableCredentials(assume, "assume-role", now)
