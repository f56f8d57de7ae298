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
        ("encodeConcurrency", "41"),
        ("logDays", "2"),
        ("stackName", "my stack"),
        ("stackName", "K" * 51),
        ("inputBuckets", "s3://data"),
        ("inputKeys", "alias/mine"),
        ("destroyBucket", "perhaps"),
    ],
)
def test_a_bad_value_is_refused_by_key_and_value(key, value):
    with pytest.raises(SettingsError, match=f"{key}='?{value}"):
        Settings.from_context({key: value}.get)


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
