import re

import pytest

from cdk.settings import Settings, SettingsError


def test_command_line_strings_and_json_values_mean_the_same():
    strings = {"lambdaWorkers": "20", "destroyBucket": "true", "inputBuckets": "one.a, two"}
    values = {"lambdaWorkers": 20, "destroyBucket": True, "inputBuckets": ["one.a", "two"]}
    expected = Settings(lambda_workers=20, destroy_bucket=True, input_buckets=("one.a", "two"))
    assert Settings.from_context(strings.get) == Settings.from_context(values.get) == expected


def test_the_string_false_keeps_the_bucket():
    assert Settings.from_context({"destroyBucket": "false"}.get).destroy_bucket is False


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("lambdaWorkers", "-1"),
        ("ec2Workers", "48"),
        ("ec2InstanceType", "small"),
        ("ec2InstanceType", "t3.nano"),
        ("ec2Ami", "ubuntu"),
        ("ec2IdleSeconds", "0"),
        ("lambdaWorkers", "101"),
        ("lambdaWorkers", "many"),
        ("workerMb", "20000"),
        ("encoderSeconds", "1801"),
        ("encodeConcurrency", "401"),
        ("logDays", "2"),
        ("stackName", "my stack"),
        ("stackName", "K" * 51),
        ("inputBuckets", "s3://data"),
        ("inputKeys", "alias/mine"),
        ("destroyBucket", "perhaps"),
        ("parties", "0"),
        ("parties", "13"),
        ("parties", "some"),
        ("parties", "5,5"),
        ("parties", "12,0"),
        ("outsideWorkers", "51"),
        ("outsideMb", "512"),
        ("outsidePrincipals", "arn:aws:iam::111122223333:role/lab-*"),
        ("outsidePrincipals", "111122223333"),
    ],
)
def test_a_bad_value_is_refused_by_key_and_value(key, value):
    with pytest.raises(SettingsError, match=f"{key}='?{re.escape(value)}"):
        Settings.from_context({key: value}.get)


@pytest.mark.parametrize(
    ("context", "dealt"),
    [
        ({}, ""),
        ({"parties": 3}, "012012012012"),
        ({"parties": "5,5,2"}, "000001111122"),
        ({"parties": [12, 1, 1], "outsideWorkers": 2}, "00000000000012"),
        ({"parties": "3", "outsideWorkers": "2"}, "01010101010122"),
        ({"parties": "1", "outsideWorkers": "1"}, "0000000000000"),
        ({"parties": "2", "lambdaWorkers": "0", "ec2Workers": "0", "outsideWorkers": "4"}, "0101"),
    ],
)
def test_workers_are_dealt_into_parties(context, dealt):
    assert Settings.from_context(context.get).worker_parties == tuple(map(int, dealt))


def test_outside_workers_have_one_principal_for_all_or_one_each():
    one, other = "111122223333", "arn:aws:iam::444455556666:role/lab/server"
    for given, expected in (((), [None, None]), ((one,), [one, one]), ((one, other), [one, other])):
        settings = Settings(ec2_workers=1, outside_workers=2, outside_principals=given)
        assert list(map(settings.principal_of, (11, 12))) == expected


@pytest.mark.parametrize(
    ("context", "words"),
    [
        ({"outsidePrincipals": "111122223333,444455556666"}, "or one for each"),
        ({"parties": 14}, "at most 13 parties, since the outside ones"),
        ({"stackName": "K" * 39}, "at most 38 characters"),
        ({"lambdaWorkers": 100, "ec2Workers": 5}, "take 463 CloudFormation resources"),
    ],
)
def test_what_does_not_suit_three_outside_workers_is_refused(context, words):
    with pytest.raises(SettingsError, match=words):
        Settings.from_context((context | {"outsideWorkers": 3}).get)


def test_a_stack_needs_some_worker():
    with pytest.raises(SettingsError, match="at least one kind"):
        Settings(lambda_workers=0, ec2_workers=0)


@pytest.mark.parametrize("name", ["t4g.small", "c7gn.large", "a1.large", "g5g.xlarge", "im4gn.large"])
def test_graviton_is_refused(name):
    with pytest.raises(SettingsError, match="Graviton"):
        Settings(ec2_instance_type=name, ec2_mb=4096)


@pytest.mark.parametrize(
    ("name", "gib"),
    [("t3a.medium", 4), ("c5.9xlarge", 72), ("m7i-flex.large", 8), ("m7a.medium", 4), ("r6id.2xlarge", 64)],
)
def test_memory_follows_from_the_instance_type(name, gib):
    assert Settings(ec2_instance_type=name).instance_mb == gib * 1024


@pytest.mark.parametrize("name", ["g4dn.xlarge", "c5n.large", "m4.large", "m5.metal"])
def test_other_types_need_their_memory_given(name):
    with pytest.raises(SettingsError, match="ec2Mb"):
        Settings(ec2_instance_type=name)
    assert Settings.from_context({"ec2InstanceType": name, "ec2Mb": "5000"}.get).instance_mb == 5000
