"""Using a simulated stack the way that the console does: objects in the bucket, and JSON."""

import io
import json

import numpy as np
import scipy.sparse as sp

from tests.simulation.cloud import BUCKET


def put(cloud, name, body):
    """Store an input, and give its URI."""
    cloud.clients("console").s3.put_object(Bucket=BUCKET, Key=f"inputs/{name}", Body=body)
    return f"s3://{BUCKET}/inputs/{name}"


def put_matrix(cloud, name, A):
    sp.save_npz(body := io.BytesIO(), A)
    return put(cloud, name, body.getvalue())


def upload(cloud, A, x):
    """Store A and x, and give the "matrix" and "vector" of an execution's input."""
    np.savetxt(vector := io.BytesIO(), x)
    return {"matrix": put_matrix(cloud, "A.npz", A), "vector": put(cloud, "x.txt", vector.getvalue())}


def execute(cloud, given):
    """Run an execution to its end."""
    return cloud.start(json.loads(json.dumps(given)), f"execution-{len(cloud.executions)}").wait()


def succeeded(cloud, given):
    """Run an execution, and give its output and the product that this points to."""
    ended = execute(cloud, given)
    assert ended.status == "SUCCEEDED", (ended.error, ended.cause)
    key = ended.output["result"].removeprefix(f"s3://{BUCKET}/")
    return ended.output, np.load(io.BytesIO(cloud.objects[key]))


def failed(cloud, given):
    """Run an execution, and give its error and cause."""
    ended = execute(cloud, given)
    assert ended.status == "FAILED"
    return ended.error, ended.cause
