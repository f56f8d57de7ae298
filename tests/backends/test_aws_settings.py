"""The region and the credentials, found as the CDK and the AWS command line find them."""

import contextlib
import hashlib
import json

import pytest

from cdk.bundle import REQUIREMENTS
from kofn.backends.aws.clients import Clients
from tests.emulator.server import Server
from tests.emulator.wire import Response

CONFIG = "[default]\nregion=sa-east-1\n[profile lab]\nregion=eu-north-1\n[profile bare]\noutput=json\n"


@pytest.fixture
def config(tmp_path, monkeypatch):
    for name in ("AWS_REGION", "AWS_DEFAULT_REGION", "AMAZON_REGION", "AMAZON_DEFAULT_REGION"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    return tmp_path / "config"


@pytest.mark.parametrize(
    ("variables", "arguments", "region"),
    [
        ({"AWS_REGION": "eu-west-1"}, {}, "eu-west-1"),
        ({"AWS_REGION": "eu-west-1", "AWS_DEFAULT_REGION": "eu-west-2"}, {"profile": "lab"}, "eu-west-1"),
        ({"AWS_REGION": "", "AWS_DEFAULT_REGION": "eu-west-2"}, {}, "eu-west-2"),
        ({"AWS_REGION": "eu-west-1"}, {"region": "eu-west-3"}, "eu-west-3"),
        ({"AWS_PROFILE": "lab"}, {}, "eu-north-1"),
        ({}, {"profile": "bare"}, "sa-east-1"),
    ],
)
def test_the_region(config, monkeypatch, variables, arguments, region):
    config.write_text(CONFIG)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert Clients(**arguments).session.region_name == region


def test_with_no_region_set_it_is_the_instances_and_then_the_cdks_default(config, monkeypatch):
    assert Clients().session.region_name == "us-east-1"
    with contextlib.closing(Server(0, lambda request: Response(200, b"ap-south-1b"))) as metadata:
        monkeypatch.setenv("AWS_EC2_METADATA_SERVICE_ENDPOINT", metadata.url)
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "false")
        assert Clients().session.region_name == "ap-south-1"


def test_an_invocation_is_waited_for_beyond_the_longest_timeout(config):
    assert Clients(region="eu-west-1").functions.meta.config.read_timeout > 1800


def test_credentials_from_aws_login(config, monkeypatch, tmp_path):
    session = "arn:aws:iam::123456789012:user/test"
    config.write_text(f"[default]\nlogin_session={session}\n")
    secrets = {"accessKeyId": "logged-in", "secretAccessKey": "s", "sessionToken": "t", "accountId": "1"}
    token = {"accessToken": secrets | {"expiresAt": "2999-01-01T00:00:00Z"}}
    token |= dict.fromkeys(("refreshToken", "dpopKey", "clientId"), "unused")
    (tmp_path / f"{hashlib.sha256(session.encode()).hexdigest()}.json").write_text(json.dumps(token))
    monkeypatch.setenv("AWS_LOGIN_CACHE_DIRECTORY", str(tmp_path))
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    assert Clients().session.get_credentials().access_key == "logged-in"
    assert "awscrt" not in REQUIREMENTS.read_text()
