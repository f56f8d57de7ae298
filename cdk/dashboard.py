"""One CloudWatch page, with a row for each stage that a run passes through."""

from collections.abc import Mapping, Sequence

from aws_cdk import Aws, Duration
from aws_cdk import aws_cloudwatch as cloudwatch
from aws_cdk import aws_sqs as sqs
from aws_cdk import aws_stepfunctions as sfn
from constructs import Construct

from cdk.functions import Functions
from cdk.queues import Queues
from cdk.settings import Settings

PAGE_WIDTH = 24
MINUTE = Duration.minutes(1)
OUTCOMES = ("Succeeded", "Failed", "TimedOut", "Aborted")

Row = dict[str, list[cloudwatch.Metric]]
"""The lines of each graph, by its title."""


class Dashboard(Construct):
    """The CloudWatch dashboard. Each worker has a line of its own, so that a steady straggler stands out."""

    def __init__(
        self,
        scope: Construct,
        name: str,
        *,
        settings: Settings,
        machine: sfn.StateMachine,
        functions: Functions,
        queues: Mapping[int, Queues],
    ) -> None:
        super().__init__(scope, name)
        rows = [_executions(machine)]
        if workers := {f"worker {i}": settings.worker_name(i) for i in range(settings.lambda_workers)}:
            rows.append(_functions("Lambda workers", workers))
        if on_ec2 := {i: pair for i, pair in queues.items() if i < settings.first_outside}:
            rows.append(_queues("EC2 workers", on_ec2))
        if outside := {i: pair for i, pair in queues.items() if i not in on_ec2}:
            rows.append(_queues("Outside workers", outside))
        coders = {"encoder": functions.encoder.function_name, "decoder": functions.decoder.function_name}
        coders["driver"] = functions.driver.function_name
        rows.append(_functions("Encoder, decoder and driver", coders))

        # All regions of an account share one list of dashboards.
        title = f"{settings.stack_name}-{Aws.REGION}"
        cloudwatch.Dashboard(self, "Page", dashboard_name=title, widgets=[_graphs(row) for row in rows])
        console = f"https://console.aws.amazon.com/cloudwatch/home?region={Aws.REGION}"
        self.url = f"{console}#dashboards:name={title}"


def _graphs(row: Row) -> Sequence[cloudwatch.IWidget]:
    return [
        cloudwatch.GraphWidget(title=title, left=lines, width=PAGE_WIDTH // len(row))
        for title, lines in row.items()
    ]


def _executions(machine: sfn.StateMachine) -> Row:
    return {
        "Executions by outcome": [
            machine.metric(f"Executions{outcome}", statistic="Sum", label=outcome, period=MINUTE)
            for outcome in OUTCOMES
        ],
        "Execution time": [
            machine.metric_time(statistic=statistic, label=label, period=MINUTE)
            for statistic, label in (("p50", "median"), ("Maximum", "longest"))
        ],
    }


def _functions(subject: str, names: Mapping[str, str]) -> Row:
    return {
        f"{subject}: {metric.lower()}": [
            cloudwatch.Metric(
                namespace="AWS/Lambda",
                metric_name=metric,
                dimensions_map={"FunctionName": name},
                statistic=statistic,
                label=label,
                period=MINUTE,
            )
            for label, name in names.items()
        ]
        for metric, statistic in (("Duration", "Maximum"), ("Errors", "Sum"), ("Throttles", "Sum"))
    }


def _queues(subject: str, queues: Mapping[int, Queues]) -> Row:
    def depth(queue: sqs.Queue, worker: int) -> cloudwatch.Metric:
        return queue.metric_approximate_number_of_messages_visible(label=f"worker {worker}", period=MINUTE)

    return {
        f"{subject}: waiting orders": [depth(pair.orders, i) for i, pair in queues.items()],
        f"{subject}: dead letters": [depth(pair.dead_letters, i) for i, pair in queues.items()],
    }
