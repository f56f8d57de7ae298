"""The queues of a worker that is a machine, whether on EC2 or outside the stack."""

from typing import NamedTuple

from aws_cdk import Duration
from aws_cdk import aws_iam as iam
from aws_cdk import aws_sqs as sqs
from constructs import Construct

from kofn.storage import keys


class Queues(NamedTuple):
    """A worker's queue of orders, and the queue for those that it never finished."""

    orders: sqs.Queue
    dead_letters: sqs.Queue


def worker_queues(scope: Construct, name: str, worker: iam.IGrantable) -> Queues:
    """Make the queues of the worker with this name, and let it take its orders."""
    encryption = sqs.QueueEncryption.SQS_MANAGED
    dead = sqs.Queue(
        scope,
        "DeadLetters",
        queue_name=keys.dead_letters(name),
        retention_period=Duration.days(14),
        encryption=encryption,
        enforce_ssl=True,
    )
    orders = sqs.Queue(
        scope,
        "Queue",
        queue_name=name,
        retention_period=Duration.days(1),
        dead_letter_queue=sqs.DeadLetterQueue(queue=dead, max_receive_count=5),
        encryption=encryption,
        enforce_ssl=True,
    )
    orders.grant(worker, "sqs:ReceiveMessage", "sqs:ChangeMessageVisibility", "sqs:DeleteMessage")
    return Queues(orders, dead)
