"""The dashboard watches the resources that the stack really has."""

import json

import pytest

from tests.cdk.templates import functions, graphs, joined, properties, resources


def test_executions_are_shown_by_outcome_and_time(template):
    (machine,) = resources(template, "AWS::StepFunctions::StateMachine")
    shown = graphs(template)
    assert shown["Executions by outcome"] == [
        ("AWS/States", f"Executions{outcome}", "StateMachineArn", machine, "Sum")
        for outcome in ("Succeeded", "Failed", "TimedOut", "Aborted")
    ]
    assert {line[1:4] for line in shown["Execution time"]} == {("ExecutionTime", "StateMachineArn", machine)}


@pytest.mark.parametrize(
    ("metric", "statistic"), [("Duration", "Maximum"), ("Errors", "Sum"), ("Throttles", "Sum")]
)
def test_every_function_has_a_line(template, metric, statistic):
    names = {
        "Lambda workers": [worker["FunctionName"] for worker in functions(template, "worker").values()],
        "Encoder, decoder and driver": [
            name for own in ("encoder", "decoder", "driver") for name in functions(template, own)
        ],
    }
    for subject, expected in names.items():
        assert graphs(template)[f"{subject}: {metric.lower()}"] == [
            ("AWS/Lambda", metric, "FunctionName", name, statistic) for name in expected
        ]


def test_orders_and_dead_letters_are_told_apart(template):
    queues = resources(template, "AWS::SQS::Queue")
    orders = {name for name, queue in queues.items() if "RedrivePolicy" in queue["Properties"]}
    for title, expected in (("waiting orders", orders), ("dead letters", queues.keys() - orders)):
        watched = {line[3] for line in graphs(template)[f"EC2 workers: {title}"]}
        assert len(watched) == 2 and watched == {f"{name}.QueueName" for name in expected}


def test_the_default_dashboard_is_within_the_free_tiers_50_metrics(template):
    assert sum(map(len, graphs(template).values())) <= 50


def test_the_output_links_to_this_dashboard_in_this_region(template):
    (dashboard,) = properties(template, "AWS::CloudWatch::Dashboard")
    name = joined(dashboard["DashboardName"])
    assert name == "Kofn-us-east-1"
    url = joined(template["Outputs"]["DashboardUrl"]["Value"])
    assert url.endswith(f"?region=us-east-1#dashboards:name={name}")
    widgets = json.loads(joined(dashboard["DashboardBody"]))["widgets"]
    assert {widget["properties"]["region"] for widget in widgets} == {"us-east-1"}
