"""Lambda's errors, in words."""


def crash_of(response: dict[str, str]) -> str:
    """Lambda's account of a failed invocation, as a cause."""
    return f"its function failed with {response.get('errorType', 'an error')}: {response.get('errorMessage')}"
