"""The state machine: encode, hand out the orders, and wait until the decoder has enough results."""

from collections.abc import Mapping, Sequence

from aws_cdk import Aws, Duration
from aws_cdk import aws_lambda as lambda_
from aws_cdk import aws_stepfunctions as sfn
from aws_cdk import aws_stepfunctions_tasks as tasks
from constructs import Construct

from cdk import addresses
from cdk.dispatch import dispatch_statements
from cdk.functions import Functions
from cdk.settings import Settings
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


class Workflow(Construct):
    """The state machine. It is a Standard workflow, because an Express one cannot wait for a task token."""

    def __init__(self, scope: Construct, name: str, *, functions: Functions, settings: Settings) -> None:
        super().__init__(scope, name)
        self._encoder = functions.encoder

        plan = self._step("Plan", {"step": "plan", **EXECUTION, "input.$": "$"})
        read = self._each_part("Read", "$.reads", settings.encode_concurrency)
        arrange = self._step("Arrange", {"step": "arrange", **JOB})
        encode = self._each_part("Encode", "$.parts", settings.encode_concurrency)
        merge = self._each_part("Merge", "$.merges", settings.encode_concurrency)
        seal = self._step("Seal", {"step": "seal", **JOB})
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
            .when(sfn.Condition.is_present("$.reads"), read.next(arrange).next(encode))
            .otherwise(encode)
        )
        encode.next(
            sfn.Choice(self, "Many parts?")
            .when(sfn.Condition.is_present("$.merges"), merge.next(seal))
            .otherwise(seal)
        )
        seal.next(
            sfn.Choice(self, "Any workers?")
            .when(sfn.Condition.is_present("$.workers[0]"), fan_out.next(wait).next(more))
            .otherwise(finish)
        )
        # S3 events can straggle too, so the decoder counts again whenever the wait times out.
        abandon = self._abandon()
        wait.add_catch(self._recount(wait, abandon), errors=[sfn.Errors.TIMEOUT], result_path=DISCARD)
        for state in (plan, read, arrange, encode, merge, seal, fan_out, wait, second, finish):
            state.add_catch(abandon)

        self.machine = sfn.StateMachine(
            self,
            "Machine",
            definition_body=sfn.DefinitionBody.from_chainable(plan),
            timeout=Duration.seconds(settings.execution_seconds),
        )
        for statement in dispatch_statements(settings):
            self.machine.add_to_role_policy(statement)

    def _step(self, name: str, payload: Mapping[str, str], *, keep: bool = True) -> tasks.LambdaInvoke:
        """Call the encoder. Its answer replaces the state's input, or with `keep=False` is dropped."""
        return _patient(
            tasks.LambdaInvoke(
                self,
                name,
                lambda_function=self._encoder,
                payload=sfn.TaskInput.from_object(payload),
                output_path="$.Payload" if keep else DISCARD,
                retry_on_service_exceptions=False,
            )
        )

    def _each_part(self, name: str, items: str, concurrency: int) -> sfn.Map:
        step = self._step(f"{name} part", {"step": name.lower(), **JOB, "part.$": "$.part"}, keep=False)
        return sfn.Map(
            self,
            name,
            items_path=items,
            item_selector={**JOB, "part.$": "$$.Map.Item.Value"},
            max_concurrency=concurrency,
            result_path=DISCARD,
        ).item_processor(step)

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
