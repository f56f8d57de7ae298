"""A sparse product whose panels pass through the bucket, under the stack's grants."""

import io
import json

import scipy.sparse as sp

from tests.stack import faults
from tests.stack.driving import keys_under, put, upload, with_limits
from tests.support import problem, sparse_error

A, B = problem(density=0.08)[0], problem(60, 31, density=0.06, dtype=complex, seed=1)[0]


def request(emulator):
    sp.save_npz(body := io.BytesIO(), B)
    return upload(emulator, A, [1]) | {"vector": put(emulator, "B.npz", body.getvalue()), "sparse": True}


def test_an_execution_in_several_panels_leaves_one_file_that_scipy_loads(emulator):
    # The liar must have stored its last tile before the clean-up, or that tile stays until it expires.
    with with_limits(emulator, decoder_mb=151), faults.answers_after(emulator, 0, 1) as held:
        wide = sp.hstack([B] * 12, format="csc")
        sp.save_npz(body := io.BytesIO(), wide)
        job = request(emulator) | {"vector": put(emulator, "B.npz", body.getvalue())}
        ended = emulator.wait(
            emulator.start(job | {"workers": 4, "stragglers": 2, "corrupt": [1], "slow": {"2": 300}})
        )
    output = json.loads(ended["output"])
    (key,) = keys_under(emulator, f"runs/{output['run']}/y-")
    assert output["result"].endswith(f"/{key}")
    y = sp.load_npz(
        io.BytesIO(emulator.client("s3").get_object(Bucket=emulator.bucket, Key=key)["Body"].read())
    )
    assert sparse_error(y, A, wide) < 1e-9
    assert held and not {1, 2} & set(output["used"])
    assert not keys_under(emulator, f"parts/{output['run']}/")
