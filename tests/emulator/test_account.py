"""What `kofn doctor` asks about the account."""

from tests.emulator.assembly import ACCOUNT


def test_the_account_has_an_identity_and_a_concurrency_quota(emulator):
    assert emulator.client("sts").get_caller_identity()["Account"] == ACCOUNT
    assert emulator.client("lambda").get_account_settings()["AccountLimit"]["ConcurrentExecutions"] == 1000
