"""The EC2 workers: for each a queue, a role, and an Auto Scaling group of at most one instance."""

from collections.abc import Mapping
from pathlib import Path

import jsii
from aws_cdk import Aws
from aws_cdk import aws_autoscaling as autoscaling
from aws_cdk import aws_ec2 as ec2
from aws_cdk import aws_iam as iam
from aws_cdk import aws_s3_assets as assets
from constructs import Construct

from cdk import addresses
from cdk.logs import log_group
from cdk.queues import Queues, worker_queues
from cdk.settings import Settings
from kofn.storage import keys

BOOT_SCRIPT = Path(__file__).with_name("boot.sh")
AMAZON_LINUX = "/aws/service/ami-amazon-linux-latest/al2023-ami-kernel-default-x86_64"


class Fleet(Construct):
    """Workers that cost nothing until a job wakes them. Their roles start with nothing in the bucket."""

    def __init__(
        self, scope: Construct, name: str, *, settings: Settings, bucket: str, code: Path, layer: Path
    ) -> None:
        super().__init__(scope, name)
        self._settings, self._bucket = settings, bucket
        self._code = assets.Asset(self, "Code", path=str(code))
        self._layer = assets.Asset(self, "Layer", path=str(layer))
        self._log = log_group(self, "Logs", days=settings.log_days)

        # A public address reaches SQS and Auto Scaling. A NAT gateway or an interface endpoint would
        # be billed while the stack is idle.
        self._vpc = ec2.Vpc(
            self,
            "Network",
            max_azs=2,
            nat_gateways=0,
            subnet_configuration=[ec2.SubnetConfiguration(name="Public", subnet_type=ec2.SubnetType.PUBLIC)],
            gateway_endpoints={
                "S3": ec2.GatewayVpcEndpointOptions(service=ec2.GatewayVpcEndpointAwsService.S3)
            },
            restrict_default_security_group=False,
        )
        self._firewall = ec2.SecurityGroup(
            self, "Firewall", vpc=self._vpc, description="Nothing in, HTTPS out", allow_all_outbound=False
        )
        self._firewall.add_egress_rule(ec2.Peer.any_ipv4(), ec2.Port.HTTPS, "AWS APIs and packages")

        self.queues: dict[int, Queues] = {}
        # The construct's id is the worker's number, so a change of the counts never moves a name in use.
        self.roles = {
            i: self._worker(Construct(self, f"Worker{i}"), i)
            for i in range(settings.lambda_workers, settings.first_outside)
        }

    def _worker(self, scope: Construct, i: int) -> iam.Role:
        name = self._settings.worker_name(i)
        role = iam.Role(scope, "Role", assumed_by=iam.ServicePrincipal("ec2.amazonaws.com"))
        self.queues[i] = worker_queues(scope, name, role)
        queue = self.queues[i].orders
        self._log.grant_write(role)
        zips = [asset.bucket.arn_for_objects(asset.s3_object_key) for asset in (self._code, self._layer)]
        role.add_to_policy(iam.PolicyStatement(actions=["s3:GetObject"], resources=zips))
        role.add_to_policy(
            iam.PolicyStatement(
                actions=["autoscaling:SetDesiredCapacity"], resources=[addresses.group_arn(name)]
            )
        )

        variables = {
            "AWS_DEFAULT_REGION": Aws.REGION,
            "KOFN_BUCKET": self._bucket,
            "KOFN_WORKER": str(i),
            "KOFN_QUEUE_URL": queue.queue_url,
            "KOFN_GROUP": name,
            "KOFN_IDLE_SECONDS": str(self._settings.ec2_idle_seconds),
            "BOOT_CODE": self._code.s3_object_url,
            "BOOT_LAYER": self._layer.s3_object_url,
            "BOOT_FAILURE_LOG": f"s3://{self._bucket}/{keys.boot_log(i)}",
            "BOOT_LOG_GROUP": self._log.log_group_name,
        }
        # With no desired capacity the group starts at its minimum, and a redeploy neither wakes nor stops it.
        group = autoscaling.AutoScalingGroup(
            scope,
            "Group",
            auto_scaling_group_name=name,
            vpc=self._vpc,
            vpc_subnets=ec2.SubnetSelection(subnet_type=ec2.SubnetType.PUBLIC),
            launch_template=self._launch_template(scope, role, _user_data(variables)),
            min_capacity=0,
            max_capacity=1,
            # A busy instance would otherwise keep the old code. While it is replaced it is a straggler.
            update_policy=autoscaling.UpdatePolicy.rolling_update(min_instances_in_service=0),
        )
        # An instance needs the routes, and the gateway cannot be detached while one has a public address.
        attachment = self._vpc.node.find_child("VPCGW")
        group.node.add_dependency(self._vpc.internet_connectivity_established, attachment)
        return role

    def _launch_template(self, scope: Construct, role: iam.Role, boot: ec2.UserData) -> ec2.LaunchTemplate:
        settings = self._settings
        # With no size, the volume takes the image's own. A smaller one would fail every launch.
        disk = ec2.BlockDeviceVolume(
            ec2.EbsDeviceProps(
                encrypted=True, volume_type=ec2.EbsDeviceVolumeType.GP3, delete_on_termination=True
            )
        )
        spot = ec2.LaunchTemplateSpotOptions(request_type=ec2.SpotRequestType.ONE_TIME)
        return ec2.LaunchTemplate(
            scope,
            "Launch",
            instance_type=ec2.InstanceType(settings.ec2_instance_type),
            machine_image=_image(settings.ec2_ami or AMAZON_LINUX),
            role=role,
            security_group=self._firewall,
            user_data=boot,
            block_devices=[ec2.BlockDevice(device_name="/dev/xvda", volume=disk)],
            http_tokens=ec2.LaunchTemplateHttpTokens.REQUIRED,
            http_put_response_hop_limit=1,
            spot_options=spot if settings.ec2_spot else None,
        )


@jsii.implements(ec2.IMachineImage)
class _GivenImage:
    """An image given by its id. `MachineImage.generic_linux` wants a region, which this stack lacks."""

    def __init__(self, image_id: str) -> None:
        self._image_id = image_id

    def get_image(self, scope: Construct) -> ec2.MachineImageConfig:
        return ec2.MachineImageConfig(
            image_id=self._image_id, os_type=ec2.OperatingSystemType.LINUX, user_data=ec2.UserData.for_linux()
        )


def _image(ami: str) -> ec2.IMachineImage:
    """An image by its id, or by the SSM parameter that holds its id."""
    if ami.startswith("/"):
        return ec2.MachineImage.from_ssm_parameter(ami, os=ec2.OperatingSystemType.LINUX)
    return _GivenImage(ami)


def _user_data(variables: Mapping[str, str]) -> ec2.UserData:
    shebang, _, body = BOOT_SCRIPT.read_text().partition("\n")
    exports = (f"export {name}='{value}'" for name, value in variables.items())
    return ec2.UserData.custom("\n".join([shebang, *exports, body]))
