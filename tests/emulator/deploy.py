"""Creates the synthesized stack on moto, and reads back what moto stores but does not act on."""

import compileall
import io
import json
import re
import zipfile

from moto.cloudformation.models import cloudformation_backends
from moto.cloudformation.parsing import clean_json
from moto.iam.models import iam_backends

from tests.emulator.assembly import ACCOUNT, REGION
from tests.emulator.instances import Launch
from tests.emulator.sandbox import Function

ASSETS = f"cdk-hnb659fds-assets-{ACCOUNT}-{REGION}"
# The host's packages stand in for the layer, and loopback has no TLS for the resource policies to require.
# `Stack` itself applies the invoke settings, the notifications and the rule.
# No metrics exist for a dashboard to show.
LEFT_OUT = (
    "AWS::CloudWatch::Dashboard",
    "AWS::Events::Rule",
    "AWS::Lambda::Permission",
    "AWS::Lambda::LayerVersion",
    "AWS::S3::BucketPolicy",
    "AWS::SQS::QueuePolicy",
    "AWS::Lambda::EventInvokeConfig",
    "Custom::",
)


class Stack:
    """The stack as created. `client(service)` gives boto3 clients for the emulator."""

    def __init__(self, assembly, client):
        self._assembly, self._template = assembly, assembly.template
        s3, cloudformation = client("s3"), client("cloudformation")
        client("ssm").put_parameter(Name="/cdk-bootstrap/hnb659fds/version", Value="99", Type="String")
        s3.create_bucket(Bucket=ASSETS)
        codes = [function["Code"] for function in self._declared("AWS::Lambda::Function").values()]
        for key in {code["S3Key"] for code in codes if "S3Key" in code}:
            s3.put_object(Bucket=ASSETS, Key=key, Body=_zipped(assembly.asset(key)))

        name = assembly.stack_name
        stack_id = cloudformation.create_stack(
            StackName=name,
            TemplateBody=json.dumps(_for_moto(assembly.template)),
            Capabilities=["CAPABILITY_NAMED_IAM"],
        )["StackId"]
        self._resources = cloudformation_backends[ACCOUNT][REGION].get_stack(stack_id).resource_map
        (described,) = cloudformation.describe_stacks(StackName=name)["Stacks"]
        self.outputs = {output["OutputKey"]: output["OutputValue"] for output in described["Outputs"]}

        for properties in self._resolved("Custom::S3BucketNotifications"):
            s3.put_bucket_notification_configuration(
                Bucket=properties["BucketName"],
                NotificationConfiguration=properties["NotificationConfiguration"],
            )

    @property
    def machine_role(self):
        (machine,) = self._resolved("AWS::StepFunctions::StateMachine")
        return machine["RoleArn"].rpartition("/")[2]

    @property
    def caller_policy(self):
        """The document, as JSON, of the policy that the stack outputs."""
        (version,) = iam_backends[ACCOUNT]["aws"].get_policy(self.outputs["CallerPolicyArn"]).versions
        return version.document

    def targets_of(self, event):
        """The ARNs of the functions that the stack's rules send an EventBridge event to."""

        def matches(pattern, found):
            if isinstance(pattern, list):
                return found in pattern
            return all(matches(own, found.get(name)) for name, own in pattern.items())

        rules = [rule for rule in self._resolved("AWS::Events::Rule") if matches(rule["EventPattern"], event)]
        return [target["Arn"] for rule in rules for target in rule["Targets"]]

    def roles(self):
        """Each role's name, and its inline policies as JSON."""
        return {
            role.name: list(role.policies.values()) for role in iam_backends[ACCOUNT]["aws"].roles.values()
        }

    def functions(self, directory):
        """The functions that use the layer, which are ours. Their code is unpacked under `directory`."""
        configs = {
            config["FunctionName"]: config for config in self._resolved("AWS::Lambda::EventInvokeConfig")
        }
        for logical_id, properties in self._declared("AWS::Lambda::Function").items():
            if "Layers" not in properties:
                continue
            deployed = self._resources[logical_id]
            config = configs.get(deployed.function_name, {})
            log_format = {"AWS_LAMBDA_LOG_FORMAT": properties["LoggingConfig"]["LogFormat"]}
            yield Function(
                name=deployed.function_name,
                handler=deployed.handler,
                code=self._unpacked(properties["Code"]["S3Key"], directory),
                role=deployed.role.rpartition("/")[2],
                # With JSON logs, Lambda's default level is INFO.
                environment=log_format | {"AWS_LAMBDA_LOG_LEVEL": "INFO"} | deployed.environment_vars,
                memory_mb=deployed.memory_size,
                seconds=deployed.timeout,
                retries=config.get("MaximumRetryAttempts", 2),
                on_failure=config.get("DestinationConfig", {}).get("OnFailure", {}).get("Destination"),
            )

    def launches(self, directory):
        """What each Auto Scaling group would run, from its launch template and the user data's exports."""
        for group in self._declared("AWS::AutoScaling::AutoScalingGroup").values():
            launch = self._properties(group["LaunchTemplate"]["LaunchTemplateId"]["Ref"])[
                "LaunchTemplateData"
            ]
            (role,) = self._properties(launch["IamInstanceProfile"]["Arn"]["Fn::GetAtt"][0])["Roles"]
            user_data = clean_json(launch["UserData"]["Fn::Base64"], self._resources)
            exports = dict(re.findall(r"^export (\w+)='(.*)'$", user_data, re.MULTILINE))
            yield Launch(
                group=group["AutoScalingGroupName"],
                role=self._resources[role["Ref"]].name,
                user_data=user_data,
                code=self._unpacked(exports["BOOT_CODE"].rpartition("/")[2], directory),
                environment={name: value for name, value in exports.items() if not name.startswith("BOOT_")},
            )

    def _unpacked(self, key, directory):
        code = directory / key.removesuffix(".zip")
        if not code.exists():
            with zipfile.ZipFile(self._assembly.asset(key)) as archive:
                archive.extractall(code)
            # The zip's bytecode is for Lambda's Python, so each of the first sandboxes would compile anew.
            compileall.compile_dir(code, quiet=1)
        return code

    def _properties(self, logical_id):
        return self._template["Resources"][logical_id]["Properties"]

    def _declared(self, kind):
        resources = self._template["Resources"].items()
        return {name: resource["Properties"] for name, resource in resources if resource["Type"] == kind}

    def _resolved(self, kind):
        return [clean_json(properties, self._resources) for properties in self._declared(kind).values()]


def _for_moto(template):
    resources = template["Resources"]
    for name in [name for name, resource in resources.items() if resource["Type"].startswith(LEFT_OUT)]:
        del resources[name]
    for resource in resources.values():
        properties = resource.get("Properties", {})
        properties.pop("Layers", None)
        # The host's processor stands in for Lambda's, and may be of another kind.
        properties.get("Environment", {}).get("Variables", {}).pop("OPENBLAS_CORETYPE", None)
        for device in properties.get("LaunchTemplateData", {}).get("BlockDeviceMappings", []):
            device["Ebs"].setdefault("VolumeSize", 8)  # moto does not take it from the image.
    return template


def _zipped(asset):
    if asset.is_file():
        return asset.read_bytes()
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for path in asset.rglob("*"):
            archive.write(path, path.relative_to(asset))
    return buffer.getvalue()
