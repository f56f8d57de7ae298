"""A handler that does as its event says, for testing the emulator and the state machine by themselves."""

import json
import os
import sys
import time
import urllib.request


def handler(event, context):
    """Run `event["do"]`."""
    match event["do"]:
        case "describe":
            return {"pid": os.getpid(), "worker": os.environ.get("KOFN_WORKER"), "cwd": sys.path[0]}
        case "raise":
            raise KeyError("scripted")
        case "exit":
            os._exit(3)
        case "sleep":
            time.sleep(event["seconds"])
        case "return":
            return "x" * event["size"]
    return None


def remote(event, context):
    """Ask the test, through an interceptor, what to answer."""
    url = f"{os.environ['AWS_ENDPOINT_URL']}/scripted/{context.function_name}"
    with urllib.request.urlopen(url, json.dumps(event).encode(), timeout=60) as response:
        answer = json.load(response)
    if "exit" in answer:
        os._exit(answer["exit"])
    if "raise" in answer:
        raise type(answer["raise"], (Exception,), {})("scripted")
    return answer.get("return")
