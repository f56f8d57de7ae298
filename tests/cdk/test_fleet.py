"""The EC2 workers in the template, and stacks with only one kind of worker."""

import pytest

from tests.cdk.templates import deployment, functions, joined, properties, resources, role_grants
from tests.emulator.assembly import Assembly

GROUP = "AWS::AutoScaling::AutoScalingGroup"


def launches(template):
    return [launch["LaunchTemplateData"] for launch in properties(template, "AWS::EC2::LaunchTemplate")]


def dispatching(template):
    """What the state machine may do to workers."""
    (machine,) = properties(template, "AWS::StepFunctions::StateMachine")
    granted = role_grants(template, machine["RoleArn"]["Fn::GetAtt"][0])
    return {action for action, resource in granted if "-worker-*" in resource}


def test_a_group_starts_empty_and_a_redeploy_leaves_its_capacity_alone(template):
    groups = resources(template, GROUP).values()
    assert [g["Properties"]["AutoScalingGroupName"] for g in groups] == ["Kofn-worker-10", "Kofn-worker-11"]
    for group in groups:
        assert (group["Properties"]["MinSize"], group["Properties"]["MaxSize"]) == ("0", "1")
        assert "DesiredCapacity" not in group["Properties"]
        assert group["UpdatePolicy"]["AutoScalingRollingUpdate"]["MinInstancesInService"] == 0


def test_a_group_comes_after_the_gateways_attachment_and_goes_before_it(template):
    (attachment,) = resources(template, "AWS::EC2::VPCGatewayAttachment")
    assert [attachment in group["DependsOn"] for group in resources(template, GROUP).values()] == [True, True]


def test_each_queue_has_dead_letters_of_its_own(template):
    queues = [queue for queue in properties(template, "AWS::SQS::Queue") if "RedrivePolicy" in queue]
    assert [queue["QueueName"] for queue in queues] == ["Kofn-worker-10", "Kofn-worker-11"]
    assert len({queue["RedrivePolicy"]["deadLetterTargetArn"]["Fn::GetAtt"][0] for queue in queues}) == 2


def test_the_network_lets_nothing_in_and_costs_nothing_idle(template):
    (firewall,) = properties(template, "AWS::EC2::SecurityGroup")
    assert "SecurityGroupIngress" not in firewall
    assert [(rule["FromPort"], rule["ToPort"]) for rule in firewall["SecurityGroupEgress"]] == [(443, 443)]
    for kind in ("SecurityGroupIngress", "NatGateway", "EIP", "Instance"):
        assert not resources(template, f"AWS::EC2::{kind}")
    (endpoint,) = properties(template, "AWS::EC2::VPCEndpoint")
    assert (endpoint["VpcEndpointType"], joined(endpoint["ServiceName"])[-3:]) == ("Gateway", ".s3")
    assert [s["MapPublicIpOnLaunch"] for s in properties(template, "AWS::EC2::Subnet")] == [True, True]


def test_an_instance_is_locked_down_amazon_linux_on_demand(template):
    (firewall,) = resources(template, "AWS::EC2::SecurityGroup")
    assert len(launches(template)) == 2
    for launch in launches(template):
        assert launch["MetadataOptions"] == {"HttpTokens": "required", "HttpPutResponseHopLimit": 1}
        (disk,) = launch["BlockDeviceMappings"]
        assert disk["Ebs"]["Encrypted"] and "VolumeSize" not in disk["Ebs"]  # It takes the image's.
        assert launch["SecurityGroupIds"] == [{"Fn::GetAtt": [firewall, "GroupId"]}]
        assert not launch.keys() & {"KeyName", "InstanceMarketOptions"}
        assert "al2023" in template["Parameters"][launch["ImageId"]["Ref"]]["Default"]
        user_data = joined(launch["UserData"]["Fn::Base64"])
        # EC2 takes 16 KB, and the names that stand in for references here may be shorter than the real ones.
        assert user_data.startswith("#!/bin/bash\n") and len(user_data.encode()) < 15_000


def test_an_instance_may_do_only_what_its_agent_needs(template):
    first, _ = properties(template, "AWS::IAM::InstanceProfile")
    role = first["Roles"][0]["Ref"]
    assert "ManagedPolicyArns" not in template["Resources"][role]["Properties"]
    assert {action for action, _ in role_grants(template, role)} == {
        *("s3:GetObject", "s3:PutObject", "logs:CreateLogStream", "logs:PutLogEvents"),
        *("sqs:ReceiveMessage", "sqs:ChangeMessageVisibility", "sqs:DeleteMessage"),
        "autoscaling:SetDesiredCapacity",
    }


def test_every_log_group_expires(template):
    assert {group.get("RetentionInDays") for group in properties(template, "AWS::Logs::LogGroup")} == {30}


def test_a_stack_of_lambda_workers_has_no_network(variants):
    template = Assembly(variants / "lambda-only").template
    services = {resource["Type"].split("::")[1] for resource in template["Resources"].values()}
    assert not services & {"EC2", "SQS", "AutoScaling"}
    assert list(template["Parameters"]) == ["BootstrapVersion"]
    assert dispatching(template) == {"lambda:InvokeFunction"}
    told = deployment(template)
    assert (told["lambda_workers"], told["ec2_workers"], told["queue_prefix"]) == (3, 0, "")


@pytest.fixture(scope="module")
def spot(variants):
    return Assembly(variants / "spot").template


def test_a_stack_of_ec2_workers_numbers_them_from_zero(spot):
    assert not functions(spot, "worker")
    names = [group["AutoScalingGroupName"] for group in properties(spot, GROUP)]
    assert names == [f"Kofn-worker-{i}" for i in range(3)]
    assert dispatching(spot) == {"sqs:SendMessage", "autoscaling:SetDesiredCapacity"}
    told = deployment(spot)
    assert (told["lambda_workers"], told["ec2_workers"], told["ec2_mb"]) == (0, 3, 32_768)


def test_context_chooses_the_instances(spot):
    assert len(launches(spot)) == 3
    for launch in launches(spot):
        assert (launch["InstanceType"], launch["ImageId"]) == ("r7i.xlarge", "ami-0123456789abcdef0")
        # Auto Scaling refuses persistent requests.
        assert launch["InstanceMarketOptions"] == {
            "MarketType": "spot",
            "SpotOptions": {"SpotInstanceType": "one-time"},
        }
        assert "KOFN_IDLE_SECONDS='90'" in joined(launch["UserData"]["Fn::Base64"])
