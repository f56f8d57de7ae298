"""What each synthesized role may do in the bucket, as the emulator enforces it."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore.exceptions import ClientError


def s3_as(emulator, who):
    return emulator.client("s3", role=emulator.function(who).role)


@pytest.mark.parametrize(
    ("who", "call", "key", "allowed"),
    [
        (1, "get_object", "matrices/m/0/worker-1", True),
        (1, "get_object", "scratch/m/0/worker-1", True),
        (1, "get_object", "tasks/j/x", True),
        (1, "put_object", "results/j/worker-1", True),
        (1, "get_object", "matrices/m/0/worker-2", False),
        (1, "get_object", "matrices/m/0/worker-10", False),
        (1, "get_object", "matrices/m/key", False),
        (1, "get_object", "inputs/secret.mtx", False),
        (1, "get_object", "results/j/worker-2", False),
        (1, "get_object", "runs/j/token", False),
        (1, "put_object", "results/j/worker-2", False),
        (1, "put_object", "tasks/j/x", False),
        (1, "delete_object", "results/j/worker-1", False),
        ("decoder", "get_object", "matrices/m/key", True),
        ("decoder", "put_object", "runs/j/outcome", True),
        ("decoder", "get_object", "matrices/m/0/worker-1", False),
        ("decoder", "get_object", "inputs/secret.mtx", False),
        ("decoder", "put_object", "matrices/m/key", False),
        ("encoder", "get_object", "anywhere/é +.mtx", True),
        ("encoder", "delete_object", "uploads/u/A", True),
        ("encoder", "delete_object", "inputs/secret.mtx", False),
        ("encoder", "put_object", "results/j/worker-1", False),
    ],
)
def test_object_access(emulator, who, call, key, allowed):
    where = {"Bucket": emulator.bucket, "Key": key}
    with emulator.divert_s3_events(lambda event, deliver: None):
        emulator.client("s3").put_object(**where, Body=b"data")
        with contextlib.nullcontext() if allowed else pytest.raises(ClientError, match="AccessDenied"):
            getattr(s3_as(emulator, who), call)(**where)
    emulator.client("s3").delete_object(**where)


@pytest.mark.parametrize(("who", "code"), [(1, "AccessDenied"), ("decoder", "NoSuchKey")])
def test_a_missing_key_is_denied_to_a_role_that_cannot_list(emulator, who, code):
    with pytest.raises(ClientError, match=code):
        s3_as(emulator, who).get_object(Bucket=emulator.bucket, Key="tasks/absent")


def test_a_worker_can_neither_list_nor_copy_what_it_cannot_read(emulator):
    s3, bucket = s3_as(emulator, 1), emulator.bucket
    with pytest.raises(ClientError, match="s3:ListBucket"):
        s3.list_objects_v2(Bucket=bucket, Prefix="tasks/")
    with pytest.raises(ClientError, match="s3:GetObject"):
        s3.copy_object(Bucket=bucket, Key="replies/j/worker-1", CopySource=f"{bucket}/inputs/A")


def test_a_batch_delete_is_checked_key_by_key(emulator):
    def delete(*keys):
        objects = [{"Key": key} for key in keys]
        s3_as(emulator, "encoder").delete_objects(Bucket=emulator.bucket, Delete={"Objects": objects})

    delete("scratch/a", "parts/b")
    with pytest.raises(ClientError, match="inputs/c"):
        delete("scratch/a", "inputs/c")


def test_a_repeated_read_follows_each_kind_of_write(emulator):
    s3, where = emulator.client("s3"), {"Bucket": emulator.bucket, "Key": "inputs/read again"}

    def read(**options):
        with contextlib.suppress(s3.exceptions.NoSuchKey):
            return s3.get_object(**where, **options)["Body"].read()

    assert read() is None
    for body in (b"first", b"second"):
        s3.put_object(**where, Body=body)
        assert (read(), read(Range="bytes=1-2"), read()) == (body, body[1:3], body)
    s3.delete_objects(Bucket=emulator.bucket, Delete={"Objects": [{"Key": where["Key"]}]})
    assert read() is None


def test_one_of_many_conditional_puts_wins(emulator):
    def put(i):
        try:
            emulator.client("s3").put_object(
                Bucket=emulator.bucket, Key="inputs/once", Body=bytes(2**20), IfNoneMatch="*"
            )
        except ClientError as error:
            return error.response["Error"]["Code"]
        return "Written"

    with ThreadPoolExecutor(8) as threads:
        assert sorted(threads.map(put, range(8))) == ["PreconditionFailed"] * 7 + ["Written"]
    assert (
        emulator.client("s3").head_object(Bucket=emulator.bucket, Key="inputs/once")["ContentLength"] == 2**20
    )
