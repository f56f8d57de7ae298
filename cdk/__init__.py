"""The AWS stack and the bundles that it deploys."""
