"""What the template promises and the emulator cannot show."""

import json

import pytest

import kofn
from cdk import settings
from tests.cdk.templates import deployment, functions, grants, graphs, joined, listed, properties, resources
from tests.emulator.assembly import Assembly


@pytest.fixture(scope="module")
def customised(variants):
    return Assembly(variants / "customised")


def expiry(template):
    (bucket,) = properties(template, "AWS::S3::Bucket")
    rules = bucket["LifecycleConfiguration"]["Rules"]
    return {rule.get("Prefix"): rule["ExpirationInDays"] for rule in rules if "ExpirationInDays" in rule}


def test_the_bucket_is_private_encrypted_and_kept(template):
    (bucket,) = resources(template, "AWS::S3::Bucket").values()
    assert bucket["DeletionPolicy"] == "RetainExceptOnCreate"
    assert list(bucket["Properties"]["PublicAccessBlockConfiguration"].values()) == [True] * 4
    assert "AES256" in json.dumps(bucket["Properties"]["BucketEncryption"])
    (policy,) = properties(template, "AWS::S3::BucketPolicy")
    (statement,) = policy["PolicyDocument"]["Statement"]
    assert (statement["Effect"], statement["Condition"]) == (
        "Deny",
        {"Bool": {"aws:SecureTransport": "false"}},
    )


def test_runs_expire_and_stored_matrices_do_not(template):
    prefixes = ["runs/", "tasks/", "shares/", "results/", "replies/", "parts/", "scratch/", "uploads/"]
    assert expiry(template) == dict.fromkeys(prefixes, 7)
    (bucket,) = properties(template, "AWS::S3::Bucket")
    rules = bucket["LifecycleConfiguration"]["Rules"]
    assert any("AbortIncompleteMultipartUpload" in rule and "Prefix" not in rule for rule in rules)


def test_the_defaults_fit_a_new_account(template):
    for function in properties(template, "AWS::Lambda::Function"):
        assert function.get("MemorySize", 128) <= 3008
        assert "ReservedConcurrentExecutions" not in function


def test_every_function_logs_json_to_a_group_that_expires(template, customised):
    for stack, days in ((template, 30), (customised.template, 7)):
        for function in properties(stack, "AWS::Lambda::Function"):
            group = stack["Resources"][function["LoggingConfig"]["LogGroup"]["Ref"]]
            assert function["LoggingConfig"]["LogFormat"] == "JSON"
            assert (group["Properties"]["RetentionInDays"], group["DeletionPolicy"]) == (days, "Delete")


def test_a_worker_is_an_identity(template):
    workers = functions(template, "worker").values()
    numbers = {
        worker["FunctionName"]: worker["Environment"]["Variables"]["KOFN_WORKER"] for worker in workers
    }
    assert numbers == {f"Kofn-worker-{i}": str(i) for i in range(10)}
    assert len({json.dumps(worker["Role"]) for worker in workers}) == 10
    for worker in workers:
        own = f'/*/worker-{numbers[worker["FunctionName"]]}"'
        for action, resource in grants(template, worker):
            if action.startswith("s3:"):
                shared = ('"/tasks/*"', '"/matrices/*/pieces"', '"/scratch/*/pieces"', '"/parts/*/sums/*"')
                assert own in resource or (action == "s3:GetObject" and any(s in resource for s in shared))


def test_a_failed_worker_is_reported_to_the_decoder_and_not_retried(template):
    (decoder,) = functions(template, "decoder")
    arn = {"Fn::GetAtt": [decoder, "Arn"]}
    configs = {c["FunctionName"]["Ref"]: c for c in properties(template, "AWS::Lambda::EventInvokeConfig")}
    for name, worker in functions(template, "worker").items():
        assert configs[name]["MaximumRetryAttempts"] == 0
        assert configs[name]["DestinationConfig"] == {"OnFailure": {"Destination": arn}}
        assert ("lambda:InvokeFunction", json.dumps(arn)) in grants(template, worker)


def test_only_this_bucket_may_notify_the_decoder(template):
    (bucket,), (decoder,) = resources(template, "AWS::S3::Bucket"), functions(template, "decoder")
    permissions = properties(template, "AWS::Lambda::Permission")
    (permission,) = (own for own in permissions if own["FunctionName"] == {"Fn::GetAtt": [decoder, "Arn"]})
    assert (permission["Principal"], permission["SourceArn"]) == (
        "s3.amazonaws.com",
        {"Fn::GetAtt": [bucket, "Arn"]},
    )


@pytest.mark.parametrize("role", ["encoder", "decoder", "driver", "worker"])
def test_grants_name_their_actions_and_resources(template, role):
    granted = set().union(*(grants(template, function) for function in functions(template, role).values()))
    assert "s3:GetObject" in dict(granted)
    assert not [action for action, _ in granted if "*" in action]
    anywhere = {action for action, resource in granted if resource == '"*"'}
    assert anywhere <= {
        "states:SendTaskSuccess",
        "states:SendTaskFailure",
        "autoscaling:DescribeAutoScalingGroups",
    }


def test_the_encoder_and_clients_are_told_the_real_limits(customised):
    template = customised.template
    told = template["Outputs"]["Deployment"]["Value"]
    (encoder,) = functions(template, "encoder").values()
    assert encoder["Environment"]["Variables"]["KOFN_STACK"] == told
    expected = {"name": "Big", "version": kofn.__version__, "ec2_workers": 5, "ec2_mb": 2048, "protocol": 8}
    expected |= {
        "outside_workers": 2,
        "outside_mb": 2048,
        "encode_concurrency": 100,
        "parties": [i % 11 for i in range(105)] + [11, 11],
        "queue_prefix": "https://sqs.us-east-1.amazonaws.com/123456789012/",
        "lambda_workers": len(functions(template, "worker")),
        "disk_mb": encoder["EphemeralStorage"]["Size"],
    }
    for role in ("encoder", "worker", "decoder", "driver"):
        function = next(iter(functions(template, role).values()))
        expected |= {f"{role}_mb": function["MemorySize"], f"{role}_seconds": function["Timeout"]}
    assert deployment(template) == expected


def test_context_changes_the_stack(customised, variants):
    template = customised.template
    workers = functions(template, "worker").values()
    assert {(w["FunctionName"], w["MemorySize"], w["Timeout"]) for w in workers} == {
        (f"Big-worker-{i}", 1024, 1800) for i in range(100)
    }
    assert set(expiry(template).values()) == {2}
    (bucket,) = resources(Assembly(variants / "lambda-only").template, "AWS::S3::Bucket").values()
    assert bucket["DeletionPolicy"] == "Delete"
    (encoder,) = functions(template, "encoder").values()
    on_input = {action for action, resource in grants(template, encoder) if "survey-data" in resource}
    assert on_input == {"s3:GetObject", "s3:ListBucket"}
    assert {action for action, resource in grants(template, encoder) if ":key/" in resource} == {
        "kms:Decrypt"
    }
    assert "kms:Decrypt" in json.dumps(caller_statements(template))


def test_the_most_workers_fit_cloudformation(customised):
    room_left = settings.WORKER_RESOURCES - 100 * settings.PER_LAMBDA_WORKER - 5 * settings.PER_EC2_WORKER
    room_left -= 2 * settings.PER_OUTSIDE_WORKER
    # The command line adds one resource, for its metadata.
    assert len(customised.template["Resources"]) + room_left < 500
    assert customised.template_path.stat().st_size < 1_000_000


def test_the_most_workers_fit_a_dashboard(customised):
    lines = [len(graph) for graph in graphs(customised.template).values()]
    # CloudWatch allows 500 metrics in a graph and 2,500 in a dashboard.
    assert max(lines) == 100 and sum(lines) <= 2500


def caller_statements(template):
    (policy,) = properties(template, "AWS::IAM::ManagedPolicy")
    return [
        statement | {"Resource": [joined(resource) for resource in listed(statement["Resource"])]}
        for statement in policy["PolicyDocument"]["Statement"]
    ]


def test_the_largest_policy_for_callers_fits_iam(customised):
    text = json.dumps(caller_statements(customised.template), separators=(",", ":"))
    # Generated names and the stack's own may be longer than their stand-ins, by less than 80 characters.
    # The bucket's stand-in has 68, and no bucket's ARN has more than 83.
    on_bucket = text.count("StorageBucket")
    others = text.count("arn:") - text.count("survey-") - on_bucket
    assert text.count("survey-data") == 32 and len(text) + 15 * on_bucket + 80 * others < 6144


def test_the_callers_policy_names_its_actions_and_resources(template):
    pairs = [(a, s["Resource"]) for s in caller_statements(template) for a in listed(s["Action"])]
    assert not [action for action, _ in pairs if "*" in action]
    anywhere = {action for action, arns in pairs if "*" in arns}
    assert anywhere == {
        "states:SendTaskFailure",
        "lambda:GetAccountSettings",
        "autoscaling:DescribeAutoScalingGroups",
    }


def test_the_callers_policy_is_not_deleted_because_iam_would_refuse(template):
    (policy,) = resources(template, "AWS::IAM::ManagedPolicy").values()
    assert policy["DeletionPolicy"] == "RetainExceptOnCreate"
