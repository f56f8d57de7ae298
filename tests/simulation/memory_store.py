"""A store in memory."""

from kofn.errors import NotFound


class MemoryStore:
    """A ``Store`` that takes no time. A test may read and change ``objects``, the bytes by their keys."""

    flags = "--store memory"
    readers = 1

    def __init__(self):
        self.objects = {}

    def get(self, key):
        if key not in self.objects:
            raise NotFound(f"{self.uri(key)} does not exist")
        return self.objects[key]

    def get_range(self, key, start, stop):
        return self.get(key)[start:stop]

    def put(self, key, chunks):
        self.objects[key] = b"".join(chunks)

    def create(self, key, chunks):
        if is_new := key not in self.objects:
            self.put(key, chunks)
        return is_new

    def begin_flush(self, folder):
        pass

    def exchange(self, key, chunks):
        previous = self.objects.get(key)
        self.put(key, chunks)
        return previous

    def children(self, folder):
        return sorted({name.partition("/")[0] for name in self.files(folder, nested=True)})

    def files(self, folder, *, nested=False):
        below = {key[len(folder) :]: len(self.objects[key]) for key in self.keys(folder)}
        return {name: size for name, size in below.items() if nested or "/" not in name}

    def delete(self, key):
        for doomed in self.keys(key) if key.endswith("/") else [key]:
            self.objects.pop(doomed, None)

    def uri(self, key):
        return f"memory://{id(self):x}/{key}"

    def keys(self, prefix=""):
        """List the keys that start with ``prefix``, in order."""
        return sorted(key for key in list(self.objects) if key.startswith(prefix))
