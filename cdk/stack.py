"""The stack: its parts, and who may touch what."""

import json

from aws_cdk import CfnOutput, Stack
from aws_cdk import aws_iam as iam
from aws_cdk import aws_lambda as lambda_
from aws_cdk import aws_s3 as s3
from aws_cdk import aws_s3_notifications as notifications
from constructs import Construct

import kofn
from cdk import addresses, bundle
from cdk.callers import Callers
from cdk.dashboard import Dashboard
from cdk.dispatch import dispatch_statements, health_check_statements
from cdk.fleet import Fleet
from cdk.functions import Functions
from cdk.logs import expire_helper_logs
from cdk.outside import outside_worker
from cdk.queues import Queues
from cdk.settings import Settings
from cdk.storage import Storage
from cdk.workflow import Workflow
from kofn.pipeline.model.messages import PROTOCOL
from kofn.storage import keys


class KofnStack(Stack):
    """The whole deployment: bucket, functions, workers and state machine, with their grants."""

    def __init__(self, scope: Construct, *, settings: Settings) -> None:
        super().__init__(
            scope,
            settings.stack_name,
            description="kofn: sparse matrix-vector products that finish when any k of n workers answer",
        )
        deployment = _describe(settings)
        storage = Storage(self, "Storage", run_days=settings.run_days, destroy=settings.destroy_bucket)
        bucket = storage.bucket
        code, layer = bundle.code_zip(), bundle.layer_zip()
        functions = Functions(
            self,
            "Functions",
            settings=settings,
            bucket=bucket.bucket_name,
            deployment=deployment,
            code=code,
            layer=layer,
        )
        workers: dict[int, iam.IGrantable] = dict(enumerate(functions.workers))
        queues: dict[int, Queues] = {}
        if settings.ec2_workers:
            fleet = Fleet(self, "Fleet", settings=settings, bucket=bucket.bucket_name, code=code, layer=layer)
            workers.update(fleet.roles)
            queues.update(fleet.queues)
        for i in range(settings.first_outside, settings.workers):
            role, queues[i] = outside_worker(Construct(self, f"Worker{i}"), settings, i)
            workers[i] = role
            CfnOutput(self, f"Worker{i}RoleArn", value=role.role_arn)
        machine = Workflow(self, "Workflow", functions=functions, settings=settings).machine
        callers = Callers(self, "Callers", settings=settings, storage=storage, machine=machine)
        dashboard = Dashboard(
            self, "Dashboard", settings=settings, machine=machine, functions=functions, queues=queues
        )

        bucket.add_object_created_notification(
            notifications.LambdaDestination(functions.decoder), s3.NotificationKeyFilter(prefix="results/")
        )
        _grant_encoder(storage, functions.encoder, settings)
        _grant_decoder(storage, functions.decoder, settings)
        _grant_driver(storage, functions.driver, settings)
        parties = settings.worker_parties
        for i, worker in workers.items():
            _grant_worker(storage, worker, i, parties[i] if parties else None)
        expire_helper_logs(self, days=settings.log_days)

        CfnOutput(self, "StateMachineArn", value=machine.state_machine_arn)
        CfnOutput(self, "BucketName", value=bucket.bucket_name)
        CfnOutput(self, "Deployment", value=deployment)
        CfnOutput(self, "CallerPolicyArn", value=callers.policy.managed_policy_arn)
        CfnOutput(self, "DashboardUrl", value=dashboard.url)


def _grant_encoder(storage: Storage, encoder: lambda_.Function, settings: Settings) -> None:
    storage.allow_reading(encoder, settings)
    storage.allow(
        encoder,
        ["PutObject", "DeleteObject", "AbortMultipartUpload"],
        ["matrices/*", "scratch/*", "runs/*", "tasks/*", "shares/*", "codes/*"],
    )
    storage.allow(encoder, ["DeleteObject"], ["uploads/*", "parts/*", "replies/*"])


def _grant_driver(storage: Storage, driver: lambda_.Function, settings: Settings) -> None:
    """It calls the workers as a caller does, but reads no input and changes no matrix that has a name."""
    storage.allow_listing(driver)
    own = ["scratch/*", "uploads/*", "runs/*", "tasks/*", "shares/*", "codes/*"]
    storage.allow(driver, ["GetObject", "PutObject", "DeleteObject", "AbortMultipartUpload"], own)
    storage.allow(driver, ["GetObject", "DeleteObject"], ["parts/*", "replies/*"])
    storage.allow(driver, ["GetObject"], ["matrices/*"])
    for statement in (*dispatch_statements(settings), *health_check_statements(settings)):
        driver.add_to_role_policy(statement)


def _grant_decoder(storage: Storage, decoder: lambda_.Function, settings: Settings) -> None:
    storage.allow_listing(decoder)
    storage.allow(decoder, ["GetObject"], ["matrices/*/key", "scratch/*/key", "parts/*"])
    storage.allow(decoder, ["GetObject", "PutObject"], ["runs/*", "tasks/*", "results/*"])
    storage.allow(decoder, ["DeleteObject", "AbortMultipartUpload"], ["runs/*"])
    # The task token is what authorises a callback. Naming the machine would also make a dependency cycle.
    decoder.add_to_role_policy(
        iam.PolicyStatement(actions=["states:SendTaskSuccess", "states:SendTaskFailure"], resources=["*"])
    )
    for statement in health_check_statements(settings):
        decoder.add_to_role_policy(statement)


def _grant_worker(storage: Storage, worker: iam.IGrantable, i: int, party: int | None) -> None:
    storage.allow(worker, ["GetObject"], keys.readable_by(i, party))
    own = keys.owned("*/", i)
    storage.allow(worker, ["PutObject"], [f"results/{own}", f"replies/{own}", f"parts/{own}"])


def _describe(settings: Settings) -> str:
    """What the encoder and the client need to know of this deployment, as JSON."""
    return json.dumps(
        {
            "name": settings.stack_name,
            "version": kofn.__version__,
            "protocol": PROTOCOL,
            "lambda_workers": settings.lambda_workers,
            "ec2_workers": settings.ec2_workers,
            "queue_prefix": addresses.QUEUE_PREFIX if settings.has_queues else "",
            "ec2_mb": settings.instance_mb if settings.ec2_workers else 0,
            "outside_workers": settings.outside_workers,
            "outside_mb": settings.outside_mb if settings.outside_workers else 0,
            "parties": settings.worker_parties,
            "encoder_mb": settings.encoder_mb,
            "worker_mb": settings.worker_mb,
            "decoder_mb": settings.decoder_mb,
            "encoder_seconds": settings.encoder_seconds,
            "worker_seconds": settings.worker_seconds,
            "decoder_seconds": settings.decoder_seconds,
            "disk_mb": settings.disk_mb,
            "driver_mb": settings.driver_mb,
            "driver_seconds": settings.driver_seconds,
            "encode_concurrency": settings.encode_concurrency,
        }
    )
