; What the handlers of cpu/ and cuda/ share. The types follow version 0.3 of xla/ffi/api/c_api.h,
; as far as they are used here. Most begin with their size and a pointer.

%List = type { i64, ptr, i64, ptr, ptr }  ; 4 the buffers
%Attributes = type { i64, ptr, i64, ptr, ptr, ptr }  ; 5 their values
; 1 extension, 2 api, 3 context, 5 inputs, 6 outputs
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List, %Attributes }
%Buffer = type { i64, ptr, i32, ptr }  ; 3 data
%Numbers = type { i32, i64, ptr }  ; 2 data
%Extension = type { i64, i32, ptr, ptr }  ; 1 type, 3 metadata
%Version = type { i64, ptr, i32, i32 }
%Metadata = type { i64, %Version, i32, i64 }
; Among its functions: 0 create an error, 2 destroy it, 4 get the stream, 11 schedule a task
%Api = type { i64, ptr, %Version, ptr, [14 x ptr] }
%Error = type { i64, ptr, ptr, i32 }

; Compiled code: 0 its digest, 1 the entry that was registered before it, 2 to 4 the machine's own
%Entry = type { i64, ptr, ptr, ptr, i64 }

@newest = global ptr null  ; the head of the list of entries
@no_entry = private constant [54 x i8] c"jaxvine: this program was compiled by another process\00"

define void @register(ptr %entry) {
  store atomic ptr %entry, ptr @newest release, align 8
  ret void
}

; The entry whose digest is digests[k], or null.
define ptr @find(ptr %digests, i64 %k) {
start:
  %at = getelementptr i64, ptr %digests, i64 %k
  %wanted = load i64, ptr %at
  %head = load atomic ptr, ptr @newest acquire, align 8
  br label %test
test:
  %entry = phi ptr [%head, %start], [%earlier, %compare]
  %end = icmp eq ptr %entry, null
  br i1 %end, label %done, label %compare
compare:
  %fields = load %Entry, ptr %entry
  %digest = extractvalue %Entry %fields, 0
  %earlier = extractvalue %Entry %fields, 1
  %found = icmp eq i64 %digest, %wanted
  br i1 %found, label %done, label %test
done:
  ret ptr %entry
}

define internal ptr @call_api(ptr %frame, i64 %k, ptr %arguments) {
  %api.at = getelementptr %Frame, ptr %frame, i32 0, i32 2
  %api = load ptr, ptr %api.at
  %at = getelementptr %Api, ptr %api, i32 0, i32 4, i64 %k
  %function = load ptr, ptr %at
  %error = call ptr %function(ptr %arguments)
  ret ptr %error
}

define internal ptr @context(ptr %frame) {
  %at = getelementptr %Frame, ptr %frame, i32 0, i32 3
  %context = load ptr, ptr %at
  ret ptr %context
}

define internal ptr @fail(ptr %frame, ptr %message, i32 %code) {
  %arguments = alloca %Error
  %with.message = insertvalue %Error { i64 28, ptr null, ptr null, i32 0 }, ptr %message, 2
  %with.code = insertvalue %Error %with.message, i32 %code, 3
  store %Error %with.code, ptr %arguments
  %error = call ptr @call_api(ptr %frame, i64 0, ptr %arguments)
  ret ptr %error
}

define internal ptr @data(ptr %buffers, i64 %k) {
  %at = getelementptr ptr, ptr %buffers, i64 %k
  %buffer = load ptr, ptr %at
  %data.at = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %data.at
  ret ptr %data
}

define internal ptr @output(ptr %frame, i64 %k) {
  %at = getelementptr %Frame, ptr %frame, i32 0, i32 6, i32 4
  %outputs = load ptr, ptr %at
  %data = call ptr @data(ptr %outputs, i64 %k)
  ret ptr %data
}

; Fill in a job, and return its digests. The call's one attribute holds the job's first 28 numbers
; and then the digests. Its nine inputs and its first two outputs are the job's arrays.
define internal ptr @read_job(ptr %frame, ptr %job) {
entry:
  %values.at = getelementptr %Frame, ptr %frame, i32 0, i32 7, i32 5
  %values = load ptr, ptr %values.at
  %attribute = load ptr, ptr %values
  %header.at = getelementptr %Numbers, ptr %attribute, i32 0, i32 2
  %header = load ptr, ptr %header.at
  call void @llvm.memcpy.p0.p0.i64(ptr %job, ptr %header, i64 224, i1 false)
  %inputs.at = getelementptr %Frame, ptr %frame, i32 0, i32 5, i32 4
  %inputs = load ptr, ptr %inputs.at
  br label %input
input:
  %k = phi i64 [0, %entry], [%next, %input]
  %address = call ptr @data(ptr %inputs, i64 %k)
  %field = getelementptr %Job, ptr %job, i32 0, i32 17, i64 %k
  store ptr %address, ptr %field
  %next = add i64 %k, 1
  %more = icmp slt i64 %next, 9
  br i1 %more, label %input, label %outputs
outputs:
  %rows = call ptr @output(ptr %frame, i64 0)
  %rows.at = getelementptr %Job, ptr %job, i32 0, i32 17, i64 9
  store ptr %rows, ptr %rows.at
  %sums = call ptr @output(ptr %frame, i64 1)
  %sums.at = getelementptr %Job, ptr %job, i32 0, i32 17, i64 10
  store ptr %sums, ptr %sums.at
  %digests = getelementptr i64, ptr %header, i64 28
  ret ptr %digests
}

; XLA's way in. It first asks which version the handler speaks; each machine defines @execute.
define ptr @handler(ptr %frame) {
entry:
  %extension.at = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %run, label %extended
extended:
  %type.at = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %type = load i32, ptr %type.at
  %is.query = icmp eq i32 %type, 1
  br i1 %is.query, label %describe, label %run
describe:
  %metadata.at = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %version = getelementptr %Metadata, ptr %metadata, i32 0, i32 1
  store { %Version, i32, i64 } { %Version { i64 24, ptr null, i32 0, i32 3 }, i32 0, i64 0 }, ptr %version
  ret ptr null
run:
  %error = call ptr @execute(ptr %frame)
  ret ptr %error
}
