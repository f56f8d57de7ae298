"""STS for the stack's roles, whose access keys are their names. Trust policies are not evaluated."""

from moto.iam.models import iam_backends

from tests.emulator.assembly import ACCOUNT
from tests.emulator.wire import Response, refusal


def respond(request, moto):
    roles = {role.arn: role.name for role in iam_backends[ACCOUNT]["aws"].roles.values()}
    if request.action == "GetCallerIdentity" and request.access_key in roles.values():
        return _result(request, f"<Arn>arn:aws:sts::{ACCOUNT}:assumed-role/{request.access_key}/own</Arn>")
    if request.action != "AssumeRole":
        return moto(request)
    if (name := roles.get(request.form["RoleArn"])) is None:
        return refusal(request, 403, "AccessDenied", "not authorized to perform sts:AssumeRole")
    fields = {
        "AccessKeyId": name,
        "SecretAccessKey": "emulator",
        "SessionToken": name,
        "Expiration": "9999-01-01T00:00:00Z",
    }
    credentials = "".join(f"<{field}>{value}</{field}>" for field, value in fields.items())
    return _result(request, f"<Credentials>{credentials}</Credentials>")


def _result(request, content):
    action = request.action
    body = f"<{action}Response><{action}Result>{content}</{action}Result></{action}Response>"
    return Response(200, body.encode(), {"Content-Type": "text/xml"})
