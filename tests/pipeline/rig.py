"""The pipeline in one process, so that a test chooses which results reach the decoder."""

import numpy as np

from kofn.backends.gather import assemble
from kofn.pipeline.decode import Decoder
from kofn.pipeline.job import prepare
from kofn.pipeline.settings import Drill
from kofn.pipeline.work import Worker
from kofn.storage import keys, records


class Rig:
    """Every worker's result for one product."""

    def __init__(self, M, x, product=None):
        self.store, self.secrets = M._session.backend.store, M._session.secrets
        product = M._manifest.choose(product)
        self.job, task = prepare(
            self.secrets, keys.new_id(), M._manifest, product, np.asarray(x), Drill(), 600
        )
        records.save(self.store, keys.brief(self.job.id), task)
        self.results = [
            Worker(i, self.store, 0).run(self.job.order(i), lambda seconds: False)
            for i in range(M.code.workers)
        ]

    def decoder(self, results=()):
        decoder = Decoder(self.secrets, self.job)
        for result in results:
            decoder.offer(result.worker, b"".join(records.pack(result)))
        return decoder

    def decode(self, workers):
        decoder = self.decoder(self.results[i] for i in workers)
        assert decoder.ready
        return assemble(decoder)
