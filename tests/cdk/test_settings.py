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
        ("lambdaWorkers", "0"),
        ("lambdaWorkers", "101"),
        ("lambdaWorkers", "many"),
        ("workerMb", "20000"),
        ("encoderSeconds", "901"),
        ("encodeConcurrency", "41"),
        ("logDays", "2"),
        ("stackName", "my stack"),
        ("stackName", "K" * 51),
        ("inputBuckets", "s3://data"),
        ("destroyBucket", "perhaps"),
    ],
)
def test_a_bad_value_is_refused_by_key_and_value(key, value):
    with pytest.raises(SettingsError, match=f"{key}='?{value}"):
        Settings.from_context({key: value}.get)
