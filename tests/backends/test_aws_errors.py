"""boto's errors, in plain words and with the right name: the state machine retries StoreError alone."""

import pytest
from botocore import exceptions as boto

import kofn
from kofn.backends.aws.clients import explained


def answer(status, code, message=""):
    response = {"Error": {"Code": code, "Message": message}, "ResponseMetadata": {"HTTPStatusCode": status}}
    return boto.ClientError(response, "Call")


@pytest.mark.parametrize(
    ("raised", "kind", "words"),
    [
        (answer(503, "SlowDown"), kofn.StoreError, "cannot act: SlowDown"),
        (answer(400, "RequestTimeout"), kofn.StoreError, "RequestTimeout"),
        (answer(400, "ThrottlingException"), kofn.StoreError, "Throttling"),
        (boto.ResponseStreamingError(error=OSError()), kofn.StoreError, "check the network"),
        (answer(403, "AccessDenied"), kofn.AwsError, "permissions"),
        (answer(400, "ExpiredToken"), kofn.AwsError, "renew"),
        (answer(403, "RequestTimeTooSkewed"), kofn.AwsError, "set this machine's clock"),
        (answer(403, "InvalidSignatureException", "Signature expired: 2026"), kofn.AwsError, "clock"),
        (boto.NoCredentialsError(), kofn.AwsError, "aws configure"),
    ],
)
def test_what_may_pass_is_told_from_what_will_not(raised, kind, words):
    with pytest.raises(kind, match=words), explained("act", kofn.StoreError):
        raise raised
