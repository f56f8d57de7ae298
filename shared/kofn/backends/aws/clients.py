"""boto3 clients with kofn's region and limits, and the errors of boto3 and Lambda in plain words."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from email.utils import parsedate_to_datetime
from functools import cached_property
from threading import Lock
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import boto3
import botocore.session
from botocore import exceptions as boto
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.utils import IMDSRegionProvider

from kofn._surroundings import SYSTEM_CLOCK, SYSTEM_ENTROPY, Clock, Entropy
from kofn.backends.aws.network import (
    DROPPED,
    LONGEST_INVOCATION,
    Network,
    callers_patience,
    is_busy,
    keep_alive_options,
)
from kofn.errors import AwsError, KofnError

if TYPE_CHECKING:
    from mypy_boto3_autoscaling import AutoScalingClient
    from mypy_boto3_cloudformation import CloudFormationClient
    from mypy_boto3_lambda import LambdaClient
    from mypy_boto3_s3 import S3Client
    from mypy_boto3_sqs import SQSClient
    from mypy_boto3_stepfunctions import SFNClient
    from mypy_boto3_sts import STSClient

_VARIABLES = ("AWS_REGION", "AMAZON_REGION", "AWS_DEFAULT_REGION", "AMAZON_DEFAULT_REGION")
_CONFIG = Config(
    connect_timeout=5,
    read_timeout=60,
    retries={"mode": "standard", "total_max_attempts": 1},  # The Network retries instead.
    max_pool_connections=128,
    tcp_keepalive=True,
)
_INVOKING = Config(read_timeout=LONGEST_INVOCATION + 10)  # An invocation lasts as long as its function runs.
_MISTIMED = ("Signature expired", "Signature not yet current")
_STALE = {"ExpiredToken", "ExpiredTokenException", "InvalidClientTokenId", "UnrecognizedClientException"}


def default_region(session: botocore.session.Session) -> str:
    """Find the region as the CDK does. botocore alone would ignore AWS_REGION and the last three steps."""
    default_profile = session.full_config["profiles"].get("default", {})
    return (
        next(filter(None, map(os.environ.get, _VARIABLES)), None)
        or session.get_scoped_config().get("region")
        or default_profile.get("region")
        or IMDSRegionProvider(session).provide()  # That of the instance on which this runs.
        or "us-east-1"
    )


def crash_of(response: dict[str, str]) -> str:
    """Lambda's account of a failed invocation, as a cause."""
    return f"its function failed with {response.get('errorType', 'an error')}: {response.get('errorMessage')}"


class Clients:
    """The boto3 clients, made on first use from the usual AWS settings. Threads may share them.

    Args:
        profile: The AWS profile, if not the usual one.
        region: The AWS region, if not the usual one.
        patience: The seconds for which a request is retried, if not a caller's.
        credentials: Those to sign with, if not the profile's.
        clock: The time of all that uses these clients.
        entropy: Its randomness.
    """

    def __init__(
        self,
        profile: str | None = None,
        region: str | None = None,
        *,
        patience: float | None = None,
        credentials: Credentials | None = None,
        clock: Clock = SYSTEM_CLOCK,
        entropy: Entropy = SYSTEM_ENTROPY,
    ) -> None:
        self.clock, self.entropy = clock, entropy
        self.network = Network(callers_patience() if patience is None else patience, clock, entropy)
        with explained("start an AWS session"):
            core = botocore.session.Session(profile=profile)
            # Registered here, it also serves the clients with which botocore renews credentials.
            core.register("needs-retry", self.network.needs_retry)  # type: ignore[arg-type]
            if credentials:
                source = SimpleNamespace(load_credentials=lambda: credentials)
                core.register_component("credential_provider", source)
            self.session = boto3.Session(botocore_session=core, region_name=region or default_region(core))
        given = {"--profile": profile, "--region": region}
        self.flags = [word for flag, value in given.items() if value for word in (flag, value)]
        """The flags that give a command the same profile and region."""
        self._lock = Lock()

    def _make(self, service: Any, config: Config = _CONFIG) -> Any:
        with self._lock, explained(f"use {service}"):
            client = self.session.client(service, config=config)
        with suppress(AttributeError):  # botocore has no setting for these, so a test watches over this way.
            client._endpoint.http_session._socket_options.extend(keep_alive_options())
        return client

    @cached_property
    def s3(self) -> "S3Client":
        return self._make("s3")  # type: ignore[no-any-return]

    @cached_property
    def sqs(self) -> "SQSClient":
        return self._make("sqs")  # type: ignore[no-any-return]

    @cached_property
    def functions(self) -> "LambdaClient":
        return self._make("lambda", _CONFIG.merge(_INVOKING))  # type: ignore[no-any-return]

    @cached_property
    def states(self) -> "SFNClient":
        return self._make("stepfunctions")  # type: ignore[no-any-return]

    @cached_property
    def autoscaling(self) -> "AutoScalingClient":
        return self._make("autoscaling")  # type: ignore[no-any-return]

    @cached_property
    def stacks(self) -> "CloudFormationClient":
        return self._make("cloudformation")  # type: ignore[no-any-return]

    @cached_property
    def sts(self) -> "STSClient":
        return self._make("sts")  # type: ignore[no-any-return]


def code_of(error: boto.ClientError) -> str:
    return error.response.get("Error", {}).get("Code", "")


def status_of(error: boto.ClientError) -> int:
    return error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)


def time_of(response: Any) -> float:
    """Give the whole second in which AWS made a response, on its own clock, or 0 if it does not say."""
    date = response.get("ResponseMetadata", {}).get("HTTPHeaders", {}).get("date")
    return parsedate_to_datetime(date).timestamp() if date else 0.0


@contextmanager
def explained(action: str, passing: type[KofnError] = AwsError) -> Iterator[None]:
    """Turn boto's errors into one line. Those that may pass by themselves are raised as ``passing``."""
    try:
        yield
    except (boto.NoCredentialsError, boto.PartialCredentialsError):
        raise AwsError(
            "no AWS credentials were found: run `aws login` or `aws configure`, or set AWS_PROFILE"
        ) from None
    except boto.ClientError as error:
        code, message = code_of(error), error.response.get("Error", {}).get("Message", "")
        status, fix = status_of(error), ""
        if code == "RequestTimeTooSkewed" or message.startswith(_MISTIMED):
            fix = "; AWS refuses a clock that is several minutes off, so set this machine's clock"
        elif code in _STALE:
            fix = "; renew your AWS credentials"
        elif status == 403 or code.startswith("AccessDenied"):
            fix = "; check the permissions of the caller"
        kind = passing if status == 409 or is_busy(status, code) else AwsError
        raise kind(f"cannot {action}: {code} ({message}){fix}") from error
    except DROPPED as error:
        fix = "check the network and the endpoint, or set KOFN_RETRY_SECONDS to outlast a longer outage"
        raise passing(f"cannot {action}: {str(error).rstrip('.')}; {fix}") from error
    except boto.BotoCoreError as error:
        raise AwsError(f"cannot {action}: {' '.join(str(error).split())}") from error
