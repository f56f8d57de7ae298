"""Reading a synthesized template."""

import json


def resources(template, kind):
    return {name: resource for name, resource in template["Resources"].items() if resource["Type"] == kind}


def properties(template, kind):
    return [resource["Properties"] for resource in resources(template, kind).values()]


def functions(template, role):
    found = resources(template, "AWS::Lambda::Function").items()
    return {
        name: f["Properties"] for name, f in found if f["Properties"]["Handler"] == f"lambdas.{role}.handler"
    }


def listed(value):
    return value if isinstance(value, list) else [value]


def grants(template, function):
    """Each (action, resource as JSON) of a function's role."""
    return role_grants(template, function["Role"]["Fn::GetAtt"][0])


def role_grants(template, role):
    return {
        (action, json.dumps(resource))
        for policy in properties(template, "AWS::IAM::Policy")
        if {"Ref": role} in policy["Roles"]
        for statement in policy["PolicyDocument"]["Statement"]
        for action in listed(statement["Action"])
        for resource in listed(statement["Resource"])
    }


def joined(value):
    """A string that CloudFormation puts together, with a plausible value for each reference."""
    known = {
        "AWS::Partition": "aws",
        "AWS::Region": "us-east-1",
        "AWS::AccountId": "123456789012",
        "AWS::URLSuffix": "amazonaws.com",
    }
    match value:
        case {"Fn::Join": [separator, parts]}:
            return separator.join(map(joined, parts))
        case {"Ref": name}:
            return known.get(name, name)
        case {"Fn::GetAtt": [name, "Arn"]}:
            return f"arn:aws:lambda:us-east-1:123456789012:function:{name}"
        case {"Fn::GetAtt": [name, attribute]}:
            return f"{name}.{attribute}"
        case {"Fn::Sub": text}:
            return text
    return value


def deployment(template):
    return json.loads(joined(template["Outputs"]["Deployment"]["Value"]))


def graphs(template):
    """By title, the lines of the dashboard's graphs: (namespace, metric, dimension, value, statistic)."""
    (dashboard,) = properties(template, "AWS::CloudWatch::Dashboard")
    widgets = [widget["properties"] for widget in json.loads(joined(dashboard["DashboardBody"]))["widgets"]]
    return {w["title"]: [(*line[:-1], line[-1]["stat"]) for line in w["metrics"]] for w in widgets}
