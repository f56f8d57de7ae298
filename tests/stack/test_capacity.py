"""What fits the stack's limits, and which setting to raise for what does not."""

import pytest
from msgspec.structs import replace

import kofn
from kofn.backends.aws import capacity
from kofn.backends.aws.deployment import DEFAULTS
from kofn.pipeline.model.footprint import Problem
from kofn.pipeline.model.manifest import Encoding
from kofn.pipeline.model.settings import Settings


def encoding(workers, stragglers):
    return Encoding.new(
        Settings.of(workers=workers, stragglers=stragglers), kofn.Code.design(workers, stragglers)
    )


@pytest.mark.parametrize(
    ("size", "setting"),
    [
        (Problem(10**5, 10**7, 10**10), "workerSeconds=5"),
        (Problem(10**5, 10**7, 3 * 10**10), "workerSeconds=1[0-7][0-9]{2} or more"),
        (Problem(10**5, 10**7, 10**11), "workerSeconds stops at 1,800"),
        (Problem(10**6, 100, 10**6, vectors=200), "workerMb=3"),
        (Problem(100, 10**6, 10**6, vectors=100), "decoderMb=|workerMb="),
        (Problem(6 * 10**7, 10**7, 10**8), "encoderMb=3[0-9]{3} or more"),
    ],
)
def test_each_limit_names_its_setting(size, setting):
    with pytest.raises(kofn.TooLarge, match=setting):
        capacity.require_room(DEFAULTS, encoding(12, 3), size)


@pytest.mark.parametrize(
    ("side", "nnz"),
    [(27_993_600, 760_648_352), (41_652_230, 1_468_365_182), (65_608_366, 3_612_134_270)],
    ids=["nlpkkt240", "twitter7", "com-Friendster"],
)
def test_the_large_public_matrices_are_admitted(side, nnz):
    memory = dict.fromkeys(("encoder_mb", "worker_mb", "decoder_mb"), 10_240)
    stack = replace(DEFAULTS, lambda_workers=30, ec2_workers=0, decoder_seconds=900, **memory)
    capacity.require_room(stack, encoding(30, 5), Problem(side, side, nnz))
    with pytest.raises(kofn.TooLarge):
        capacity.require_room(stack, encoding(30, 5), Problem(10 * side, 10 * side, 30 * nnz))


def test_ten_billion_nonzeros_fit_the_documented_stack():
    stack = replace(DEFAULTS, lambda_workers=30, ec2_workers=0, worker_seconds=900)
    capacity.require_room(stack, encoding(30, 5), Problem(10**5, 10**7, 10**10))
    with pytest.raises(kofn.TooLarge, match="encoderMb="):
        capacity.require_readable(stack, "s3://bucket/A.npz", 2 * 10**9)
