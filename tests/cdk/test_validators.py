"""Other people's checks of the template, each shown to fail on a fault that it should find."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cdk.templates import joined, properties
from tests.emulator.assembly import ROOT, Assembly, tool_env

ASL_VALIDATOR = ROOT / "node_modules" / ".bin" / "asl-validator"


def run(*command):
    done = subprocess.run(command, cwd=ROOT, env=tool_env(), capture_output=True, text=True, timeout=300)
    return done.returncode, done.stdout, done.stderr


def test_cdk_nag_finds_a_planted_grant_and_a_stale_suppression_and_nothing_else(variants):
    found = json.loads((variants / "complaints.json").read_text())
    assert len(found) == 2, found
    assert "/Worker10/" in found[0] and "IAM5" in found[0] and "/runs/*" in found[0]
    assert found[1].startswith("unused") and "EC23" in found[1]


def test_cfn_lint_finds_a_planted_dependency_cycle_and_nothing_else(assembly, tmp_path):
    planted = assembly.template
    for name, other in (("Hen", "Egg"), ("Egg", "Hen")):
        planted["Resources"][name] = {"Type": "AWS::SNS::Topic", "DependsOn": [other]}
    (tmp_path / "planted.json").write_text(json.dumps(planted))
    # W3005 is a DependsOn that a reference implies, which the CDK writes for every function.
    command = [Path(sys.executable).with_name("cfn-lint"), "--format", "json", "--ignore-checks", "W3005"]
    _, output, _ = run(*command, "--", tmp_path / "planted.json")
    found = {(match["Rule"]["Id"], *match["Location"]["Path"][1:2]) for match in json.loads(output)}
    assert found == {("E3004", "Hen"), ("E3004", "Egg")}, output


@pytest.mark.parametrize("target", ["On EC2?", "Nowhere"])
def test_asl_validator_passes_the_state_machine_and_finds_a_broken_transition(template, target):
    assert ASL_VALIDATOR.exists(), "run `npm ci`, as `make test` does"
    (machine,) = properties(template, "AWS::StepFunctions::StateMachine")
    definition = json.loads(joined(machine["DefinitionString"]))
    definition["States"]["Fan out"]["ItemProcessor"]["States"]["Queue order"]["Next"] = target
    status, output, errors = run(ASL_VALIDATOR, "--json-definition", json.dumps(definition))
    assert (status != 0, "Nowhere" in output + errors) == (target == "Nowhere",) * 2, output + errors


def test_asl_validator_passes_the_nested_maps_of_a_high_concurrency(variants):
    (machine,) = properties(Assembly(variants / "customised").template, "AWS::StepFunctions::StateMachine")
    definition = joined(machine["DefinitionString"])
    read = json.loads(definition)["States"]["Read"]
    assert (read["MaxConcurrency"], read["ItemProcessor"]["States"]["Read lane"]["MaxConcurrency"]) == (3, 33)
    assert run(ASL_VALIDATOR, "--json-definition", definition)[0] == 0
