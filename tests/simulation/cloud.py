"""A stack on a simulated AWS, which runs the real handlers over the real ``Bucket``. No socket is opened.

    with Cloud() as cloud:
        stack = cloud.cluster()                                 # As kofn.aws() gives.
        stack.encode(A, 6, 2, name="A")
        cloud.before("decoder PutObject .*/y-", kill, times=1)  # The actions are in ``network``.
        run = stack.multiply("@A", x)                           # An execution, which waits out a lease.
        with cloud.before("Invoke Kofn-worker-0", refuse(429, "TooManyRequestsException")) as throttle:
            y = stack.open("A").T @ x                           # A direct product.
        assert throttle.hits

The machines are named "caller", "encoder", "decoder", "driver", "Kofn-worker-0" and so on, and "aws".
"""

import io
import json
import math
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import partial
from types import SimpleNamespace

import msgspec
from msgspec.structs import replace

import kofn
from kofn.backends.aws.bucket import Bucket
from kofn.backends.aws.caller.backend import AwsBackend
from kofn.backends.aws.deployment import DEFAULTS
from kofn.backends.aws.network import CALLERS_PATIENCE, STACKS_PATIENCE, Network
from kofn.backends.aws.service.decoder import ExecutionDecoder
from kofn.backends.aws.service.encoder import ExecutionEncoder
from kofn.backends.aws.service.worker import serve
from kofn.pipeline.model.messages import Order
from lambdas.decoder import pass_on
from lambdas.driver import go_on
from lambdas.encoder import run_step
from tests.simulation.ec2 import Group, Host, autoscaling_client, sqs_client
from tests.simulation.functions import Function
from tests.simulation.local import WORK, MortalWorker
from tests.simulation.network import Refusal, Request, Wire
from tests.simulation.s3 import S3Client
from tests.simulation.state_machine import Execution, StatesClient, Tokens
from tests.simulation.world import World

BUCKET = "bucket"


class Cloud(Wire):
    """A world with one stack in it.

    A test scripts faults by rules on requests, or by replacing the methods from ``clock_offset`` to
    ``event_delays``.

    Args:
        seed: Gives all secrets and names.
        limit: The simulated seconds after which a wait raises ``Hang``.
        settings: The fields in which the ``Deployment`` differs from the default, which has no EC2 workers.
    """

    def __init__(self, seed=0, limit=7200, **settings):
        self.world = World(seed, limit)
        super().__init__(self.world)
        self.service = self.world.machine("aws")
        """The machine of AWS itself, which has the true time. A test may wait on it."""
        self.deployment = stack = replace(DEFAULTS, **{"ec2_workers": 0} | settings)
        self.objects, self.written = {}, {}
        """By key, the bucket's bytes and their times of writing."""
        self.executions, self.tokens = {}, Tokens()
        self.concurrency = math.inf
        """A caller is throttled while so many workers are running."""
        self.encoder = Function(self, "encoder", stack.encoder_seconds, self._encoder)
        self.decoder = Function(self, "decoder", stack.decoder_seconds, self._decoder)
        self.driver = Function(self, "driver", stack.driver_seconds, self._driver)
        self.uploads = {}
        """The parts of each multipart upload that is under way."""
        self.workers = {
            name: Function(self, name, stack.worker_seconds, partial(self._worker, index))
            for index, name in enumerate(map(stack.worker_name, range(stack.lambda_workers)))
        }
        self.groups = {
            stack.worker_name(index): Group(self, index, BUCKET, partial(self._worker, index))
            for index in sorted(stack.on_ec2(stack.workers))
        }
        self.outside = {
            stack.worker_name(index): Host(self, index, BUCKET, partial(self._worker, index))
            for index in sorted(stack.outside(stack.workers))
        }
        self.hosts = self.groups | self.outside
        self._cleanup = ExitStack()

    def __enter__(self):
        self._cleanup.enter_context(self.world)
        return self

    def __exit__(self, *_):
        self.world.limit = math.inf
        self._cleanup.close()

    def clock_offset(self, name):
        """Give the seconds by which the clock of a new machine of this name is ahead."""
        return 0.0

    def before_work(self, machine, order):
        """Pass the time that a worker takes before it multiplies. It may also kill ``machine``."""
        machine.compute(WORK)

    def order_delays(self, order):
        """List the seconds after which a queued order reaches its worker: never, once or often."""
        return [0.0]

    def event_delays(self):
        """List the seconds after which news of a result or of a crash reaches the decoder."""
        return [0.1]

    def clients(self, name, patience=STACKS_PATIENCE):
        """Make a machine, and give its ``Clients``."""
        machine = self.world.machine(name, self.clock_offset(name))
        network = Network(patience, machine, machine.entropy)

        def call(operation, target, serve, body=None):
            return self.call(Request(machine, operation, target, body), serve, network)

        def invoke(FunctionName, Payload):
            return call("Invoke", FunctionName, partial(self._invoke, machine, FunctionName, Payload))

        return SimpleNamespace(
            clock=machine,
            entropy=machine.entropy,
            network=network,
            flags=[],
            s3=S3Client(self, call),
            states=StatesClient(self, call),
            sqs=sqs_client(self, machine, call),
            autoscaling=autoscaling_client(self, call),
            functions=SimpleNamespace(invoke=invoke),
            stacks=SimpleNamespace(
                describe_stacks=lambda StackName: call("DescribeStacks", StackName, self._describe)
            ),
        )

    def cluster(self, progress=None, patience=CALLERS_PATIENCE):
        """Open the stack from a new machine, until the world ends."""
        backend = AwsBackend(self.deployment.name, self.clients("caller", patience))
        return self._cleanup.enter_context(kofn.Cluster(backend, progress))

    def start(self, given, name):
        """Start an execution with this input."""
        self.executions[name] = Execution(self, name, given)
        return self.executions[name]

    def write(self, key, content):
        """Put an object into the bucket, with no request."""
        self.objects[key], self.written[key] = content, datetime.fromtimestamp(int(self.service.time()), UTC)

    def keys(self, prefix=""):
        """List the bucket's keys that start with ``prefix``, in order."""
        return sorted(key for key in self.objects if key.startswith(prefix))

    def dispatch(self, function, message):
        """Invoke a Lambda worker without waiting, as the state machine does."""

        def crashed(invocation):
            context = {"condition": "RetriesExhausted"}
            self._tell_decoder(
                {"requestPayload": message, "requestContext": context, "responsePayload": invocation.response}
            )

        def accept():
            for seconds in self.order_delays(order):
                self.service.start(partial(self.workers[function].start, message, crashed), after=seconds)

        order = msgspec.convert(message, Order)
        self.call(Request(self.service, "Invoke", function, order), accept)

    def enqueue(self, worker, body):
        for seconds in self.order_delays(msgspec.json.decode(body, type=Order)):
            self.hosts[worker].queue.send(body, seconds)

    def result_landed(self, key):
        self._tell_decoder(s3_event([key]))

    def _tell_decoder(self, event):
        for seconds in self.event_delays():
            self.service.start(partial(self.decoder.start, event), after=seconds)

    def _invoke(self, caller, function, payload):
        if sum(worker.running for worker in self.workers.values()) >= self.concurrency:
            raise Refusal(429, "TooManyRequestsException")
        invocation = self.workers[function].start(json.loads(payload))
        caller.wait_until(lambda: invocation.has_ended)
        body = io.BytesIO(json.dumps(invocation.response).encode())
        return {"Payload": body, "FunctionError": invocation.error and "Unhandled"}

    def _describe(self):
        described = msgspec.json.encode(self.deployment).decode()
        outputs = {"Deployment": described, "BucketName": BUCKET, "StateMachineArn": ":stateMachine:Kofn"}
        listed = [{"OutputKey": key, "OutputValue": value} for key, value in outputs.items()]
        return {"Stacks": [{"Outputs": listed, "StackStatus": "CREATE_COMPLETE"}]}

    def _encoder(self, clients):
        return partial(run_step, encoder=ExecutionEncoder(clients, BUCKET, self.deployment))

    def _driver(self, clients):
        return partial(go_on, clients=clients, bucket=BUCKET, deployment=self.deployment)

    def _decoder(self, clients):
        return partial(pass_on, decoder=ExecutionDecoder(clients, BUCKET, self.deployment))

    def _worker(self, index, clients):
        store, machine = Bucket(clients, BUCKET, blind=True), clients.clock
        worker = MortalWorker(index, store, 1 << 30, clock=machine)

        def handler(event):
            self.before_work(machine, order := msgspec.convert(event, Order))
            machine.require_alive()
            return serve(worker, store, machine, order)

        return handler


def s3_event(keys):
    """Make S3's notice that these objects have been written."""
    return {"Records": [{"s3": {"object": {"key": key}}} for key in keys]}
