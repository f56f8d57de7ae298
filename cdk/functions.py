"""The Lambda functions: an encoder, a decoder, a driver, and a function and role for each worker."""

from pathlib import Path

from aws_cdk import Duration, Size
from aws_cdk import aws_iam as iam
from aws_cdk import aws_lambda as lambda_
from aws_cdk import aws_lambda_destinations as destinations
from aws_cdk import aws_logs as logs
from constructs import Construct

from cdk import bundle
from cdk.logs import log_group
from cdk.settings import Settings

RUNTIME = lambda_.Runtime(f"python{bundle.PYTHON}", lambda_.RuntimeFamily.PYTHON)


class Functions(Construct):
    """Functions that share one code asset and one layer. Their roles start with nothing in the bucket."""

    def __init__(
        self,
        scope: Construct,
        name: str,
        *,
        settings: Settings,
        bucket: str,
        deployment: str,
        code: Path,
        layer: Path,
    ) -> None:
        super().__init__(scope, name)
        self._bucket = bucket
        self._code = lambda_.Code.from_asset(str(code))
        self._layer = lambda_.LayerVersion(
            self,
            "Dependencies",
            code=lambda_.Code.from_asset(str(layer)),
            compatible_runtimes=[RUNTIME],
            compatible_architectures=[lambda_.Architecture.X86_64],
        )

        encoder_log = log_group(self, "EncoderLogs", days=settings.log_days)
        self.encoder = self._function(
            "Encoder",
            handler="lambdas.encoder.handler",
            memory_mb=settings.encoder_mb,
            seconds=settings.encoder_seconds,
            disk_mb=settings.disk_mb,
            log=encoder_log,
        )
        self.decoder = self._function(
            "Decoder",
            handler="lambdas.decoder.handler",
            memory_mb=settings.decoder_mb,
            seconds=settings.decoder_seconds,
            log=log_group(self, "DecoderLogs", days=settings.log_days),
        )
        self.driver = self._function(
            "Driver",
            handler="lambdas.driver.handler",
            memory_mb=settings.driver_mb,
            seconds=settings.driver_seconds,
            log=encoder_log,
        )
        # An invocation repeats the arithmetic of those before it, and must get their bits on any processor.
        self.driver.add_environment("OPENBLAS_CORETYPE", "Haswell")

        for function in (self.encoder, self.decoder, self.driver):
            function.add_environment("KOFN_STACK", deployment)

        self.workers: list[lambda_.Function] = []
        if settings.lambda_workers:
            # No worker may read the shared group, and each stream in it is named after its function.
            log = log_group(self, "WorkerLogs", days=settings.log_days)
            self.workers = [self._worker(i, settings, log) for i in range(settings.lambda_workers)]

    def _worker(self, i: int, settings: Settings, log: logs.ILogGroup) -> lambda_.Function:
        worker = self._function(
            f"Worker{i}",
            handler="lambdas.worker.handler",
            function_name=settings.worker_name(i),
            memory_mb=settings.worker_mb,
            seconds=settings.worker_seconds,
            log=log,
        )
        worker.add_environment("KOFN_WORKER", str(i))
        # A retry would come a minute late. The decoder hears of the failure at once and counts it instead.
        worker.configure_async_invoke(
            retry_attempts=0,
            max_event_age=Duration.hours(1),
            on_failure=destinations.LambdaDestination(self.decoder),
        )
        return worker

    def _function(
        self,
        name: str,
        *,
        handler: str,
        memory_mb: int,
        seconds: int,
        log: logs.ILogGroup,
        disk_mb: int = 512,
        function_name: str | None = None,
    ) -> lambda_.Function:
        role = iam.Role(self, f"{name}Role", assumed_by=iam.ServicePrincipal("lambda.amazonaws.com"))
        log.grant_write(role)
        return lambda_.Function(
            self,
            name,
            function_name=function_name,
            runtime=RUNTIME,
            architecture=lambda_.Architecture.X86_64,
            code=self._code,
            layers=[self._layer],
            handler=handler,
            role=role,
            memory_size=memory_mb,
            ephemeral_storage_size=Size.mebibytes(disk_mb),
            timeout=Duration.seconds(seconds),
            environment={"KOFN_BUCKET": self._bucket},
            log_group=log,
            logging_format=lambda_.LoggingFormat.JSON,
        )
