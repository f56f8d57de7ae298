"""The state machine: encode, and then either drive a PCA or hand out one product and wait for it."""

from collections.abc import Mapping, Sequence

from aws_cdk import Aws, Duration
from aws_cdk import aws_events as events
from aws_cdk import aws_events_targets as targets
from aws_cdk import aws_lambda as lambda_
from aws_cdk import aws_stepfunctions as sfn
from aws_cdk import aws_stepfunctions_tasks as tasks
from constructs import Construct

from cdk import addresses
from cdk.dispatch import dispatch_statements
from cdk.functions import Functions
from cdk.settings import Settings
from kofn.backends.aws.deployment import lanes
from kofn.backends.aws.network import PASSING_INVOKE_ERRORS

THROTTLED = "Lambda.TooManyRequestsException"
TRANSIENT = [
    *(f"Lambda.{name}" for name in PASSING_INVOKE_ERRORS),
    "Lambda.AWSLambdaException",
    "Lambda.SdkClientException",
    "Lambda.ClientExecutionTimeoutException",
]
CRASHED = ["Lambda.Unknown", "Runtime.ExitError", "Runtime.OutOfMemory", "Sandbox.Timedout"]

DISCARD = sfn.JsonPath.DISCARD
EXECUTION = {"execution.$": "$$.Execution.Name"}
JOB = {"job.$": "$.job"}
STAGE = {**JOB, "stage.$": "$.stage"}


class Workflow(Construct):
    """The state machine. It is a Standard workflow, because an Express one cannot wait for a task token."""

    def __init__(self, scope: Construct, name: str, *, functions: Functions, settings: Settings) -> None:
        super().__init__(scope, name)
        self._encoder, self._concurrency = functions.encoder, settings.encode_concurrency

        plan = self._step("Plan", {"step": "plan", **EXECUTION, "input.$": "$"})
        read = self._each_part("Read", "$.reads")
        arrange = self._step("Arrange", {"step": "arrange", **JOB})
        filtering = self._each_part("Filter", "$.tasks", STAGE)
        encode = self._each_part("Encode", "$.parts")
        merge = self._each_part("Merge", "$.merges")
        seal = self._step("Seal", {"step": "seal", **JOB})
        drive = _resumed(self._step("Drive", JOB, function=functions.driver))
        tasks_of_a_stage = self._each_part("Divide", "$.tasks", STAGE, functions.driver)
        second = self._step("Second product", {"step": "second_product", **JOB})
        fan_out = sfn.Map(self, "Fan out", items_path="$.workers", result_path="$.dispatch")
        fan_out.item_processor(self._dispatch())
        wait = self._wait(functions.decoder)
        finish = self._step("Finish", {"step": "finish", **JOB})

        # The hedged scheme's decoder may call back with more orders, to cover for a straggler.
        kept = {f"{name}.$": f"$.{name}" for name in ("job", "recount", "give_up")}
        next_round = sfn.Pass(
            self, "Next round", parameters=kept | {"round.$": "$.next.round", "workers.$": "$.next.workers"}
        )
        # A decoder that finds the bucket slow asks for tokens that last longer.
        longer = sfn.Pass(self, "Wait longer", input_path="$.next.recount", result_path="$.recount")
        more = (
            sfn.Choice(self, "More orders?")
            .when(sfn.Condition.is_present("$.next.workers"), next_round.next(fan_out))
            # Where one pass cannot give AᴴA x, the workers are sent Ax next.
            .when(sfn.Condition.is_present("$.next.second_product"), second.next(fan_out))
            .when(sfn.Condition.is_present("$.next.recount"), longer.next(wait))
            .otherwise(finish)
        )
        plan.next(
            sfn.Choice(self, "In shards?")
            .when(sfn.Condition.is_present("$.reads"), read.next(arrange))
            .otherwise(encode)
        )
        arrange.next(
            sfn.Choice(self, "Rows to filter?")
            .when(sfn.Condition.is_present("$.tasks"), filtering.next(arrange))
            .otherwise(encode)
        )
        # The driver hands back when its time is up, or with tasks that many invocations are to share.
        drive.next(
            sfn.Choice(self, "PCA done?")
            .when(sfn.Condition.is_present("$.tasks"), tasks_of_a_stage.next(drive))
            .when(sfn.Condition.is_present("$.drive"), drive)
            .otherwise(finish)
        )
        encode.next(
            sfn.Choice(self, "Many parts?")
            .when(sfn.Condition.is_present("$.merges"), merge.next(seal))
            .otherwise(seal)
        )
        seal.next(
            sfn.Choice(self, "Any workers?")
            .when(sfn.Condition.is_present("$.drive"), drive)
            .when(sfn.Condition.is_present("$.workers[0]"), fan_out.next(wait).next(more))
            .otherwise(finish)
        )
        # S3 events can straggle too, so the decoder counts again whenever the wait times out.
        abandon = self._abandon()
        wait.add_catch(self._recount(wait, abandon), errors=[sfn.Errors.TIMEOUT], result_path=DISCARD)
        encoding = (plan, read, arrange, filtering, encode, merge, seal)
        for state in (*encoding, drive, tasks_of_a_stage, fan_out, wait, second, finish):
            state.add_catch(abandon)

        self.machine = sfn.StateMachine(
            self,
            "Machine",
            definition_body=sfn.DefinitionBody.from_chainable(plan),
            timeout=Duration.seconds(settings.execution_seconds),
        )
        for statement in dispatch_statements(settings):
            self.machine.add_to_role_policy(statement)
        # An execution that is stopped in the console, or runs out of time, never reaches Abandon.
        ended = {"status": ["ABORTED", "TIMED_OUT"], "stateMachineArn": [self.machine.state_machine_arn]}
        events.Rule(
            self,
            "Stopped",
            event_pattern=events.EventPattern(
                source=["aws.states"], detail_type=["Step Functions Execution Status Change"], detail=ended
            ),
            targets=[targets.LambdaFunction(functions.encoder)],
        )

    def _step(
        self,
        name: str,
        payload: Mapping[str, str],
        *,
        function: lambda_.IFunction | None = None,
        keep: bool = True,
    ) -> tasks.LambdaInvoke:
        """Call a function, by default the encoder. Its answer replaces the state's input, or is dropped."""
        return _patient(
            tasks.LambdaInvoke(
                self,
                name,
                lambda_function=function or self._encoder,
                payload=sfn.TaskInput.from_object(payload),
                output_path="$.Payload" if keep else DISCARD,
                retry_on_service_exceptions=False,
            )
        )

    def _each_part(
        self, name: str, items: str, kept: Mapping[str, str] = JOB, function: lambda_.IFunction | None = None
    ) -> sfn.Map:
        """Call a function for each item. Beyond what one Map can run at once, the items come as lanes."""
        payload = {"step": name.lower(), **kept, "part.$": "$.part"}
        step = self._step(f"{name} part", payload, function=function, keep=False)
        count = lanes(self._concurrency)

        def each(name: str, items: str, item: str, at_once: int, processor: sfn.IChainable) -> sfn.Map:
            selector = {**kept, f"{item}.$": "$$.Map.Item.Value"}
            return sfn.Map(
                self,
                name,
                items_path=items,
                item_selector=selector,
                max_concurrency=at_once,
                result_path=DISCARD,
            ).item_processor(processor)

        step = _resumed(step) if kept is STAGE else step
        if count == 1:
            return each(name, items, "part", self._concurrency, step)
        lane = each(f"{name} lane", "$.lane", "part", self._concurrency // count, step)
        lane_done = sfn.Pass(self, f"{name} lane done", output_path=DISCARD)
        return each(name, items, "lane", count, lane.next(lane_done))

    def _dispatch(self) -> sfn.IChainable:
        """Hand one worker its task without waiting. A dispatch that fails is one more straggler."""
        invoke = self._call(
            "Invoke worker",
            "lambda:invoke",
            {"FunctionName.$": "$.name", "InvocationType": "Event", "Payload.$": "$.message"},
            retry=[THROTTLED, *TRANSIENT],
        )
        queue = f"States.Format('{addresses.QUEUE_PREFIX}{{}}', $.name)"
        send = self._call(
            "Queue order", "sqs:sendMessage", {"QueueUrl.$": queue, "MessageBody.$": "$.message"}
        )
        wake = self._call(
            "Wake worker",
            "aws-sdk:autoscaling:setDesiredCapacity",
            {"AutoScalingGroupName.$": "$.name", "DesiredCapacity": 1},
        )
        done = sfn.Pass(self, "Dispatched", output_path=DISCARD)
        lost = sfn.Pass(
            self, "Not dispatched", parameters={"worker.$": "$.worker", "cause.$": "$.error.Error"}
        )
        invoke.add_catch(lost, result_path="$.error")
        send.add_catch(lost, result_path="$.error")
        # The order is in the queue, and the instance may be running already.
        wake.add_catch(done, result_path="$.error")
        # Nothing can wake an outside worker.
        queued = (
            sfn.Choice(self, "On EC2?")
            .when(sfn.Condition.string_equals("$.kind", "ec2"), wake.next(done))
            .otherwise(done)
        )
        return (
            sfn.Choice(self, "Which kind?")
            .when(sfn.Condition.string_equals("$.kind", "lambda"), invoke.next(done))
            .otherwise(send.next(queued))
        )

    def _call(
        self,
        name: str,
        api: str,
        parameters: Mapping[str, object],
        *,
        retry: Sequence[str] = (sfn.Errors.TASKS_FAILED,),
    ) -> sfn.CustomState:
        """Make a short call to a service. The CDK's own tasks cannot take their target from the input."""
        call = sfn.CustomState(
            self,
            name,
            state_json={
                "Type": "Task",
                "Resource": f"arn:{Aws.PARTITION}:states:::{api}",
                "Parameters": parameters,
                "ResultPath": "$.response",
                "TimeoutSeconds": 10,
            },
        )
        return call.add_retry(
            errors=list(retry), interval=Duration.seconds(1), max_attempts=2, backoff_rate=1
        )

    def _wait(self, decoder: lambda_.IFunction) -> tasks.LambdaInvoke:
        told = {f"{name}.$": f"$.{name}" for name in ("job", "round", "dispatch", "recount")}
        wait = tasks.LambdaInvoke(
            self,
            "Wait",
            lambda_function=decoder,
            integration_pattern=sfn.IntegrationPattern.WAIT_FOR_TASK_TOKEN,
            payload=sfn.TaskInput.from_object({**told, "token": sfn.JsonPath.task_token}),
            task_timeout=sfn.Timeout.at("$.recount"),
            result_path="$.next",
            retry_on_service_exceptions=False,
        )
        wait.add_retry(errors=CRASHED, interval=Duration.seconds(1), max_attempts=3)
        return _patient(wait)

    def _recount(self, wait: sfn.IChainable, abandon: sfn.IChainable) -> sfn.IChainable:
        """Wait again. The decoder enforces the deadline, unless it keeps dying later than the wait ends."""
        clock = sfn.Pass(
            self, "Read the clock", parameters={"now.$": "$$.State.EnteredTime"}, result_path="$.clock"
        )
        cause = "the decoder never finished: see its log, and raise decoderMb or decoderSeconds"
        give_up = sfn.Pass(self, "Give up", parameters={"Error": "DeadlineExceeded", "Cause": cause})
        overdue = sfn.Condition.string_greater_than_json_path("$.clock.now", "$.give_up")
        return clock.next(sfn.Choice(self, "Overdue?").when(overdue, give_up.next(abandon)).otherwise(wait))

    def _abandon(self) -> sfn.IChainable:
        """Record the failure and put it in a person's words. Its input is the caught {Error, Cause}."""
        abandon = self._step("Abandon", {"step": "abandon", **EXECUTION, "error.$": "$"})
        unrecorded = sfn.Fail(self, "Failed, unrecorded", error_path="$.Error", cause_path="$.Cause")
        abandon.add_catch(unrecorded, result_path="$.abandon")
        return abandon.next(sfn.Fail(self, "Failed", error_path="$.error", cause_path="$.cause"))


def _resumed(task: tasks.LambdaInvoke) -> tasks.LambdaInvoke:
    """Call a function again after a crash, since it goes on from its journal."""
    task.add_retry(errors=CRASHED, interval=Duration.seconds(1), max_attempts=6, backoff_rate=1.5)
    return task


def _patient(task: tasks.LambdaInvoke) -> tasks.LambdaInvoke:
    """Retry what is no fault of the job's."""
    # A new account runs ten functions at once, so ten stragglers can hold every slot for minutes.
    task.add_retry(
        errors=[THROTTLED],
        interval=Duration.seconds(1),
        max_attempts=40,
        max_delay=Duration.seconds(20),
        jitter_strategy=sfn.JitterType.FULL,
    )
    task.add_retry(
        errors=[*TRANSIENT, "StoreError"],
        interval=Duration.seconds(1),
        max_attempts=4,
        jitter_strategy=sfn.JitterType.FULL,
    )
    return task
