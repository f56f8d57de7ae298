"""The stack as its own driver function sees it: as a caller does, but with the right to store encodings."""

from typing import Any

from msgspec.structs import replace

from kofn.backends.aws import capacity
from kofn.backends.aws.caller.backend import AwsBackend
from kofn.backends.aws.clients import Clients
from kofn.backends.aws.deployment import Deployment, Outputs
from kofn.backends.inputs.intake import StripeLimits, taken_in
from kofn.backends.progress import Progress
from kofn.formats.reading import Reader
from kofn.formats.shards.joining import JoinMode
from kofn.pipeline.encode.encoder import describe, encode_stripes, seal
from kofn.pipeline.model.code import design
from kofn.pipeline.model.manifest import Encoding, Manifest
from kofn.pipeline.model.settings import Settings
from kofn.storage import keys


class DriverBackend(AwsBackend):
    """The backend of one invocation for the run ``job``. It starts no execution."""

    stores_encodings = True

    def __init__(self, clients: Clients, bucket: str, deployment: Deployment, job: str) -> None:
        super().__init__(deployment.name, clients, Outputs(deployment, bucket, state_machine=""))
        self.id_prefix = keys.passes_of(job)

    def encode(
        self, source: Any, mode: JoinMode | None, settings: Settings, reader: Reader, progress: Progress
    ) -> Manifest:
        """Encode ``Shards`` in this invocation. The run's clean-up removes them."""
        encoding = Encoding.new(settings, design(settings, self.store), self.clock, self.entropy)
        encoding = replace(encoding, id=self.id_prefix + encoding.id)
        sizes = StripeLimits(*[capacity.most_nnz(self.deployment, encoding.code)] * 2)
        with taken_in(source, reader, self.store, settings, sizes, progress, self.id_prefix) as intake:
            info, _, cuts = intake.stripes(encoding, 1)
            stripes = encode_stripes(self.store, encoding, cuts, entropy=self.entropy)
        return seal(self.store, describe(encoding, info, stripes, self.clock), entropy=self.entropy)
