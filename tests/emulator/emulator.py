"""The deployed stack at a loopback port."""

import contextlib
import dataclasses
import json
import tempfile
import threading
import time
from pathlib import Path

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError

from tests.emulator import account, roles, states
from tests.emulator.access import Access
from tests.emulator.assembly import REGION, aws_env, synthesize
from tests.emulator.deploy import Stack
from tests.emulator.fork_server import ForkServer
from tests.emulator.functions import Functions
from tests.emulator.instances import Instance
from tests.emulator.patches import patched_moto
from tests.emulator.queues import Queues
from tests.emulator.realism import Conditions, Realism, law_of
from tests.emulator.sandbox import Host, role_env
from tests.emulator.server import Moto, Server
from tests.emulator.wire import refusal

# The access key of someone who has the stack's policy for callers, and no other.
CALLER = "kofn-caller"
# That of someone who may assume roles, and do nothing else.
GUEST = "kofn-guest"
_ASSUMING = json.dumps({"Statement": [{"Effect": "Allow", "Action": "sts:AssumeRole", "Resource": "*"}]})

# moto's state is global.
_only_one = threading.Lock()


class Emulator:
    """Runs the synthesized template on moto, and its handlers in processes of their own.

    >>> with Emulator() as emulator:                       # doctest: +SKIP
    ...     os.environ.update(emulator.env)
    ...     emulator.wait(emulator.start({"demo": True}))["status"]
    'SUCCEEDED'

    Without `assembly`, the app is synthesized with `context`. A process can run one emulator at a time.
    `instances[i]` is the EC2 worker with the number i.
    `realism` adds AWS's latencies and limits, and `unkind` some of them for a while.
    With latencies from the start, each new process also does its own imports.
    Not emulated: limits on memory and disk, and the freezing of an idle sandbox.
    """

    def __init__(self, assembly=None, *, port=0, context=None, realism=None):
        self._realism = realism or Realism()
        self.conditions = Conditions(Realism())  # Deploying is not what is being tried.
        self._assembly, self._port, self._context = assembly, port, context
        self._interceptors = []
        self._divert = self._machine_role = None
        self._clients = {}
        self._creating_client = threading.Lock()
        self.access = Access()

    def __enter__(self):
        with contextlib.ExitStack() as cleanup:
            if not _only_one.acquire(blocking=False):
                raise RuntimeError("an emulator is already running in this process")
            cleanup.callback(_only_one.release)
            directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="kofn-emulator-")))
            cleanup.enter_context(patched_moto(machine_client=self._machine_client, notify=self._notify))
            self._moto = Moto()
            self._queues = Queues(self._moto, self.conditions)
            server = cleanup.enter_context(contextlib.closing(Server(self._port, self._respond)))
            self.endpoint = server.url
            self.env = aws_env(self.endpoint)

            assembly = self._assembly or synthesize(directory / "cdk.out", self._context)
            self._stack = stack = Stack(assembly, self.client)
            self.stack_name, self.outputs = assembly.stack_name, stack.outputs
            self.bucket, self.machine_arn = stack.outputs["BucketName"], stack.outputs["StateMachineArn"]
            self._machine_role = stack.machine_role
            for role, policies in stack.roles().items():
                self.access.add_role(role, policies)
            self.access.add_role(CALLER, [stack.caller_policy])
            self.access.add_role(GUEST, [_ASSUMING])

            self.log_directory = directory / "logs"
            self.log_directory.mkdir()
            functions = list(stack.functions(directory))
            (code,) = {function.code for function in functions}
            env = role_env(self.endpoint, "fork-server")
            forks = ForkServer(code, env, preload=not self._realism.latencies)
            cleanup.callback(forks.close)
            host = Host(self.endpoint, self.log_directory, forks, self.conditions)
            self.functions = Functions(functions, host, self.access)
            self._names = {pool.function.handler: pool.function.name for pool in self.functions}
            cleanup.callback(self.functions.close)
            self.instances = {}
            for launch in stack.launches(directory):
                instance = Instance(launch, host)
                self.instances[launch.worker] = cleanup.enter_context(contextlib.closing(instance))
            cleanup.callback(states.stop_executions)
            for pool in self.functions:
                pool.warm()
            self.conditions.set(self._realism)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *exc_info):
        self._cleanup.close()

    def client(self, service, *, role="emulator"):
        """A boto3 client that never retries, with full access or under one of the stack's roles."""
        with self._creating_client:
            if (service, role) not in self._clients:
                session = boto3.Session(role, "emulator", region_name=REGION)
                config = Config(
                    retries={"total_max_attempts": 1}, read_timeout=1000, max_pool_connections=64, proxies={}
                )
                self._clients[service, role] = session.client(
                    service, endpoint_url=self.endpoint, config=config
                )
            return self._clients[service, role]

    def function(self, which):
        """The `Function` that is "encoder", "decoder", "driver" or the worker with this number."""
        if isinstance(which, int):
            return self.functions[f"{self.stack_name}-worker-{which}"].function
        return self.functions[self._names[f"lambdas.{which}.handler"]].function

    def role(self, which):
        """The role of "encoder", "decoder" or the worker of either kind with this number."""
        return (self.instances[which].launch if which in self.instances else self.function(which)).role

    def start(self, job, **options):
        """Start an execution with the JSON value `job`, and return its ARN."""
        start = self.client("stepfunctions").start_execution
        return start(stateMachineArn=self.machine_arn, input=json.dumps(job), **options)["executionArn"]

    def wait(self, execution, *, seconds=120):
        """DescribeExecution's answer, once the execution has ended."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            client = self.client("stepfunctions")
            if states.is_running(execution):
                time.sleep(0.02)
                continue
            try:
                if (described := client.describe_execution(executionArn=execution))["status"] != "RUNNING":
                    return described
            except ClientError as error:
                if error.response["Error"]["Code"] != "ThrottlingException":
                    raise
            time.sleep(0.05)
        raise TimeoutError(f"{execution} is still running after {seconds} s")

    def logs(self):
        """What each function and agent has printed so far, by name."""
        return {path.stem: path.read_text(errors="replace") for path in sorted(self.log_directory.iterdir())}

    @contextlib.contextmanager
    def unkind(self, **changes):
        """Run for a while with other values for fields of `Realism`."""
        before = self.conditions.realism
        self.conditions.set(dataclasses.replace(before, **changes))
        try:
            yield
        finally:
            self.conditions.set(before)

    @contextlib.contextmanager
    def intercept(self, interceptor):
        """Show each request to `interceptor` first, which may delay it, and returns a `Response` or None."""
        self._interceptors.append(interceptor)
        try:
            yield
        finally:
            self._interceptors.remove(interceptor)

    @contextlib.contextmanager
    def divert_s3_events(self, divert):
        """Pass each S3 event to `divert(event, deliver)`, which calls `deliver(event)` when and if it likes.

        S3 is locked meanwhile, so `divert` must neither block nor call it.
        """
        previous, self._divert = self._divert, divert
        try:
            yield
        finally:
            self._divert = previous

    def _respond(self, request):
        by_the_machine = request.access_key == self._machine_role
        self.conditions.delay("TRANSITION" if by_the_machine else law_of(request))
        for interceptor in tuple(self._interceptors):
            if response := interceptor(request):
                return response
        self.conditions.carry(request.link, len(request.body))
        response = self.access.guard(request, self._route)
        self.conditions.carry(request.link, len(response.body))
        return response

    def _route(self, request):
        if request.service == "lambda" and request.path.endswith("/invocations"):
            return self.functions.respond(request)
        if account.asks_for_settings(request):
            return account.settings(self.conditions.realism.concurrency)
        if request.action == "DescribeExecution" and not self.conditions.may_describe():
            return refusal(request, 400, "ThrottlingException", "Rate exceeded")
        if request.service == "states":
            response = states.respond(request, self._moto)
            if request.action == "StopExecution" and response.status == 200:
                self._tell_of_stop(json.loads(request.body)["executionArn"])
            return response
        if request.service == "sts":
            return roles.respond(request, self._moto)
        if request.service == "sqs":
            return self._queues.respond(request)
        return self._moto(request)

    def _tell_of_stop(self, execution):
        """Do as EventBridge does, which moto does not for a function."""
        detail = {
            "name": execution.rpartition(":")[2],
            "status": "ABORTED",
            "stateMachineArn": self.machine_arn,
        }
        event = {
            "source": "aws.states",
            "detail-type": "Step Functions Execution Status Change",
            "detail": detail,
        }
        for arn in self._stack.targets_of(event):
            self.functions.enqueue(arn, json.dumps(event).encode())

    def _notify(self, arn, event):
        def deliver(event):
            self.functions.enqueue(arn, json.dumps(event).encode(), after=self.conditions.latency("S3_EVENT"))

        if divert := self._divert:
            divert(event, deliver)
        else:
            deliver(event)

    def _machine_client(self, service):
        return self.client(service, role=self._machine_role)
