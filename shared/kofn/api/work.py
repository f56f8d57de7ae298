"""``work`` makes this machine one of a stack's workers."""

from kofn.errors import InputError


def work(
    stack: str,
    worker: int,
    *,
    role: str | None = None,
    profile: str | None = None,
    region: str | None = None,
) -> None:
    """Serve as one of a stack's outside workers until interrupted, as ``kofn work`` does.

    It renews its credentials, outlasts outages, and logs what it does to the logger ``kofn``. It multiplies
    in a process that ``multiprocessing`` spawns, so a script calls it under ``if __name__ == "__main__"``.

    Args:
        stack: The name of the CloudFormation stack.
        worker: The worker's number. The outside workers come after those on Lambda and EC2.
        role: The ARN of the worker's role, if the stack is in another account than the credentials.
        profile: The AWS profile whose credentials may assume that role, or have it already.
        region: The stack's region, if neither ``role`` nor the usual AWS settings give it.

    Raises:
        InputError: The stack has no such outside worker, or speaks another protocol.
        AwsError: AWS refuses the role, or cannot be reached at the start.

    >>> kofn.work("Kofn", 12)  # doctest: +SKIP
    """
    if isinstance(worker, bool) or not isinstance(worker, int) or worker < 0:
        raise InputError(f"{worker!r} is not a worker's number: give one such as 12")
    from kofn.backends.aws.login import Login  # boto3 is slow to import.
    from kofn.backends.aws.service.outside import join

    join(stack, worker, Login(profile, region, role)).run()
