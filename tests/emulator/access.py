"""IAM for the stack's roles. A role's access key is its name, and any other caller may do anything.

moto's own enforcement refuses unknown callers and Lambda invokes, ignores the source of a copy,
and checks a batch delete against the bucket instead of each key.
"""

import json
from fnmatch import fnmatchcase
from urllib.parse import unquote
from xml.etree import ElementTree

from moto.cloudformation.models import cloudformation_backends

from tests.emulator.account import asks_for_settings
from tests.emulator.assembly import ACCOUNT, REGION
from tests.emulator.wire import XML_SERVICES, refusal

OBJECT_ACTIONS = {
    "GET": "GetObject",
    "HEAD": "GetObject",
    "PUT": "PutObject",
    "POST": "PutObject",
    "DELETE": "DeleteObject",
}
UPLOAD_ACTIONS = OBJECT_ACTIONS | {"GET": "ListMultipartUploadParts", "DELETE": "AbortMultipartUpload"}


class Access:
    def __init__(self):
        self._statements = {}
        # (role, action, resource) for each refusal, so that a test can see one that a handler swallowed.
        self.denied = []

    def add_role(self, name, policies):
        statements = [statement for policy in policies for statement in json.loads(policy)["Statement"]]
        for statement in statements:
            if statement["Effect"] != "Allow" or statement.keys() - {"Sid", "Effect", "Action", "Resource"}:
                raise ValueError(f"the emulator evaluates only plain Allow statements, not {statement}")
        self._statements[name] = statements

    def allows(self, role, action, resource):
        return role not in self._statements or any(
            _matches(action, statement["Action"]) and _matches(resource, statement["Resource"])
            for statement in self._statements[role]
        )

    def guard(self, request, respond):
        """`respond(request)`, or the refusal that AWS would give."""
        role = request.access_key
        if role not in self._statements:
            return respond(request)
        for action, resource in _needs(request):
            if not self.allows(role, action, resource):
                self.denied.append((role, action, resource))
                return _denial(request, action, resource)
        response = respond(request)
        if request.service == "s3" and request.method in ("GET", "HEAD") and response.status == 404:
            bucket = "arn:aws:s3:::" + request.path.split("/")[1]
            if not self.allows(role, "s3:ListBucket", bucket):
                return _denial(request, "s3:ListBucket", bucket)
        return response


def function_arn(name):
    return name if name.startswith("arn:") else f"arn:aws:lambda:{REGION}:{ACCOUNT}:function:{name}"


def _needs(request):
    """The (action, resource) pairs that a request must be allowed. Other services are not enforced."""
    if request.service == "s3":
        return [(f"s3:{action}", f"arn:aws:s3:::{name}") for action, name in _s3_needs(request)]
    if request.service == "lambda" and request.path.endswith("/invocations"):
        return [("lambda:InvokeFunction", function_arn(request.path.split("/")[-2]))]
    if request.service == "states":
        call = json.loads(request.body)
        return [(f"states:{request.action}", call.get("stateMachineArn") or call.get("executionArn", "*"))]
    if request.action == "AssumeRole":
        return [("sts:AssumeRole", request.form["RoleArn"])]
    if asks_for_settings(request):
        return [("lambda:GetAccountSettings", "*")]
    if request.service == "cloudformation":
        stacks = cloudformation_backends[ACCOUNT][REGION].stacks.values()
        arns = {stack.name: stack.stack_id for stack in stacks}
        return [(f"cloudformation:{request.action}", arns.get(request.form.get("StackName"), "*"))]
    if request.service == "sqs":
        call = json.loads(request.body)
        name = call.get("QueueUrl", call.get("QueueName", "*")).rpartition("/")[2]
        return [(f"sqs:{request.action.removesuffix('Batch')}", f"arn:aws:sqs:{REGION}:{ACCOUNT}:{name}")]
    if request.service == "autoscaling":
        group = f"autoScalingGroup:id:autoScalingGroupName/{request.form.get('AutoScalingGroupName')}"
        return [(f"autoscaling:{request.action}", f"arn:aws:autoscaling:{REGION}:{ACCOUNT}:{group}")]
    return []


def _s3_needs(request):
    bucket, _, key = request.path[1:].partition("/")
    query = request.query
    if key:
        yield (UPLOAD_ACTIONS if "uploadId" in query else OBJECT_ACTIONS)[request.method], f"{bucket}/{key}"
        if source := request.headers.get("x-amz-copy-source"):
            yield "GetObject", unquote(source.partition("?")[0]).lstrip("/")
    elif "delete" in query:
        for element in ElementTree.fromstring(request.body).iterfind(".//{*}Key"):
            yield "DeleteObject", f"{bucket}/{element.text}"
    elif "uploads" in query:
        yield "ListBucketMultipartUploads", bucket
    else:
        # Only a role with s3:* may create, configure or delete a bucket.
        yield "ListBucket" if request.method in ("GET", "HEAD") else "*", bucket


def _matches(value, patterns):
    return any(
        fnmatchcase(value, pattern) for pattern in ([patterns] if isinstance(patterns, str) else patterns)
    )


def _denial(request, action, resource):
    code = "AccessDenied" if request.service in ("sqs", *XML_SERVICES) else "AccessDeniedException"
    return refusal(
        request, 403, code, f"{request.access_key} is not authorized to perform {action} on {resource}"
    )
