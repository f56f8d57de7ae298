"""The calls that ``Bucket`` makes of S3, served from memory."""

import io
from types import SimpleNamespace

import xxhash

from kofn.backends.aws import large_files
from tests.simulation.network import Refusal


class S3Client:
    """One machine's client of the only bucket. ``call(operation, target, serve)`` makes a request."""

    meta = SimpleNamespace(region_name="a simulation")

    def __init__(self, cloud, call):
        self._cloud, self._objects, self._call = cloud, cloud.objects, call

    def get_object(self, Bucket, Key, Range="bytes=0-", IfMatch=None):
        def serve():
            first, last = Range.removeprefix("bytes=").split("-")
            entry = self._entry(Key)
            if IfMatch not in (None, entry["ETag"]):
                raise Refusal(412, "PreconditionFailed")
            return entry | {"Body": io.BytesIO(self._objects[Key][int(first) : int(last or 1 << 60) + 1])}

        return self._call("GetObject", Key, serve)

    def head_object(self, Bucket, Key):
        def serve():
            entry = self._entry(Key)
            return {"ContentLength": entry["Size"], "ETag": entry["ETag"]}

        return self._call("HeadObject", Key, serve)

    def put_object(self, Bucket, Key, Body, IfMatch=None, IfNoneMatch=None):
        def serve():
            if (IfNoneMatch and Key in self._objects) or (IfMatch and IfMatch != self._entry(Key)["ETag"]):
                raise Refusal(412, "PreconditionFailed")
            self._cloud.write(Key, Body)
            if Key.startswith("results/"):
                self._cloud.result_landed(Key)

        return self._call("PutObject", Key, serve, Body)

    def create_multipart_upload(self, Bucket, Key):
        def serve():
            self._cloud.uploads[upload := object()] = {}
            return {"UploadId": upload}

        return self._call("CreateMultipartUpload", Key, serve)

    def upload_part(self, Bucket, Key, UploadId, PartNumber, Body):
        self._call("UploadPart", Key, lambda: self._cloud.uploads[UploadId].update({PartNumber: Body}), Body)
        return {"ETag": str(PartNumber)}

    def upload_part_copy(self, Bucket, Key, UploadId, PartNumber, CopySource, CopySourceRange):
        def serve():
            self._entry(CopySource["Key"])
            first, last = map(int, CopySourceRange.removeprefix("bytes=").split("-"))
            self._cloud.uploads[UploadId][PartNumber] = self._objects[CopySource["Key"]][first : last + 1]
            return {"CopyPartResult": {"ETag": str(PartNumber)}}

        return self._call("UploadPartCopy", Key, serve)

    def complete_multipart_upload(self, Bucket, Key, UploadId, MultipartUpload):
        def serve():
            if (sent := self._cloud.uploads.pop(UploadId, None)) is None:
                raise Refusal(404, "NoSuchUpload")
            parts = [sent[part["PartNumber"]] for part in MultipartUpload["Parts"]]
            if any(len(part) < large_files.LEAST_PART for part in parts[:-1]):
                raise Refusal(400, "EntityTooSmall")
            self._cloud.write(Key, b"".join(parts))

        return self._call("CompleteMultipartUpload", Key, serve)

    def abort_multipart_upload(self, Bucket, Key, UploadId):
        return self._call(
            "AbortMultipartUpload", Key, lambda: self._cloud.uploads.pop(UploadId, None) and None
        )

    def delete_object(self, Bucket, Key):
        return self._call("DeleteObject", Key, lambda: self._delete([Key]))

    def delete_objects(self, Bucket, Delete):
        doomed = [entry["Key"] for entry in Delete["Objects"]]
        return self._call("DeleteObjects", doomed[0], lambda: self._delete(doomed))

    def get_paginator(self, operation):
        return self

    def paginate(self, Bucket, Prefix, Delimiter=None):
        def serve():
            files, folders = [], {}
            for key in self._cloud.keys(Prefix):
                name, slash, _ = key.removeprefix(Prefix).partition("/")
                if Delimiter and slash:
                    folders[name] = {"Prefix": f"{Prefix}{name}/"}
                else:
                    files.append(self._entry(key))
            return {"Contents": files, "CommonPrefixes": list(folders.values())}

        yield self._call("ListObjectsV2", Prefix, serve)

    def _entry(self, key):
        if (body := self._objects.get(key)) is None:
            raise Refusal(404, "NoSuchKey")
        tag = xxhash.xxh3_64_hexdigest(body)  # As on S3, the same bytes have the same ETag.
        return {"Key": key, "Size": len(body), "ETag": tag, "LastModified": self._cloud.written[key]}

    def _delete(self, doomed):
        for key in doomed:
            self._objects.pop(key, None)
