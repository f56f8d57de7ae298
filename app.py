"""The CDK app. Settings come from context: `cdk deploy -c lambdaWorkers=20`."""

import sys

from aws_cdk import App

from cdk.bundle import BundleError
from cdk.settings import Settings, SettingsError
from cdk.stack import KofnStack


def main() -> None:
    app = App()
    try:
        KofnStack(app, settings=Settings.from_context(app.node.try_get_context))
    except (SettingsError, BundleError) as error:
        sys.exit(f"kofn: {error}")
    app.synth()


if __name__ == "__main__":
    main()
