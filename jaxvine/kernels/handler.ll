; XLA's way into the machine, which native.py joins to machine.ll. The types follow version 0.3
; of xla/ffi/api/c_api.h, as far as they are used here. Each begins with its size and a pointer.

%List = type { i64, ptr, i64, ptr, ptr }  ; 4 the buffers
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List }  ; 1 extension, 2 api, 3 context, 5 in, 6 out
%Buffer = type { i64, ptr, i32, ptr }  ; 3 data
%Extension = type { i64, i32, ptr, ptr }  ; 1 type, 3 metadata
%Version = type { i64, ptr, i32, i32 }
%Metadata = type { i64, %Version, i32, i64 }
%Api = type { i64, ptr, %Version, ptr, [14 x ptr] }  ; 0 create an error, 2 destroy it, 11 schedule
%Error = type { i64, ptr, ptr, i32 }
%Disposal = type { i64, ptr, ptr }
%Task = type { i64, ptr, ptr, ptr, ptr }

@no_memory = private constant [23 x i8] c"jaxvine: out of memory\00"
@no_loop = private constant [54 x i8] c"jaxvine: this program was compiled by another process\00"

define internal ptr @call_api(ptr %api, i64 %k, ptr %arguments) {
  %at = getelementptr %Api, ptr %api, i32 0, i32 4, i64 %k
  %function = load ptr, ptr %at
  %error = call ptr %function(ptr %arguments)
  ret ptr %error
}

define internal ptr @fail(ptr %api, ptr %message, i32 %code) {
  %arguments = alloca %Error
  %with.message = insertvalue %Error { i64 28, ptr null, ptr null, i32 0 }, ptr %message, 2
  %with.code = insertvalue %Error %with.message, i32 %code, 3
  store %Error %with.code, ptr %arguments
  %error = call ptr @call_api(ptr %api, i64 0, ptr %arguments)
  ret ptr %error
}

define internal ptr @data(ptr %buffers, i64 %k) {
  %at = getelementptr ptr, ptr %buffers, i64 %k
  %buffer = load ptr, ptr %at
  %data.at = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %data.at
  ret ptr %data
}

; The last owner of a job frees it.
define internal void @release(ptr %job) {
entry:
  %owners = getelementptr %Job, ptr %job, i32 0, i32 26
  %before = atomicrmw sub ptr %owners, i64 1 seq_cst
  %is.last = icmp eq i64 %before, 1
  br i1 %is.last, label %free, label %done
free:
  call void @free(ptr %job)
  br label %done
done:
  ret void
}

define internal void @help(ptr %job) {
  call void @work(ptr %job)
  call void @release(ptr %job)
  ret void
}

; Ask XLA's threads to help, less those that other jobs keep busy, as parallel Markov chains do.
define internal void @recruit(ptr %api, ptr %context, ptr %job) {
entry:
  %task = alloca %Task
  %disposal = alloca %Disposal
  %owners = getelementptr %Job, ptr %job, i32 0, i32 26
  %allowed.at = getelementptr %Job, ptr %job, i32 0, i32 14
  %allowed = load i64, ptr %allowed.at
  %others = load atomic i64, ptr @busy monotonic, align 8
  %with.context = insertvalue %Task { i64 40, ptr null, ptr null, ptr @help, ptr null }, ptr %context, 2
  %with.job = insertvalue %Task %with.context, ptr %job, 4
  store %Task %with.job, ptr %task
  br label %test
test:
  %count = phi i64 [%others, %entry], [%next, %schedule]
  %more = icmp slt i64 %count, %allowed
  br i1 %more, label %schedule, label %done
schedule:
  atomicrmw add ptr %owners, i64 1 seq_cst
  %error = call ptr @call_api(ptr %api, i64 11, ptr %task)
  %next = add i64 %count, 1
  %accepted = icmp eq ptr %error, null
  br i1 %accepted, label %test, label %alone
alone:  ; XLA has no pool of threads
  %with.error = insertvalue %Disposal { i64 24, ptr null, ptr null }, ptr %error, 2
  store %Disposal %with.error, ptr %disposal
  call ptr @call_api(ptr %api, i64 2, ptr %disposal)
  call void @release(ptr %job)
  br label %done
done:
  ret void
}

; The first buffer holds the job's 15 sizes, and the next eight are its arrays, in their order.
define ptr @handler(ptr %frame) {
entry:
  %f = load %Frame, ptr %frame
  %extension = extractvalue %Frame %f, 1
  %api = extractvalue %Frame %f, 2
  %context = extractvalue %Frame %f, 3
  %inputs = extractvalue %Frame %f, 5, 4
  %outputs = extractvalue %Frame %f, 6, 4
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %allocate, label %extended
extended:
  %e = load %Extension, ptr %extension
  %type = extractvalue %Extension %e, 1
  %is.query = icmp eq i32 %type, 1
  br i1 %is.query, label %describe, label %allocate
describe:
  %metadata = extractvalue %Extension %e, 3
  %version = getelementptr %Metadata, ptr %metadata, i32 0, i32 1
  store { %Version, i32, i64 } { %Version { i64 24, ptr null, i32 0, i32 3 }, i32 0, i64 0 }, ptr %version
  ret ptr null
allocate:
  %job = call ptr @malloc(i64 216)
  %failed = icmp eq ptr %job, null
  br i1 %failed, label %exhausted, label %fill
fill:
  %sizes = call ptr @data(ptr %inputs, i64 0)
  call void @llvm.memcpy.p0.p0.i64(ptr %job, ptr %sizes, i64 120, i1 false)
  %arrays = getelementptr %Job, ptr %job, i32 0, i32 15
  br label %array
array:
  %k = phi i64 [0, %fill], [%k.next, %array]
  %k.next = add i64 %k, 1
  %address = call ptr @data(ptr %inputs, i64 %k.next)
  %field = getelementptr ptr, ptr %arrays, i64 %k
  store ptr %address, ptr %field
  %k.more = icmp slt i64 %k.next, 8
  br i1 %k.more, label %array, label %rest
rest:
  %out = call ptr @data(ptr %outputs, i64 0)
  %tail = getelementptr %Job, ptr %job, i32 0, i32 23
  %with.out = insertvalue { ptr, i64, i64, i64 } { ptr null, i64 0, i64 0, i64 1 }, ptr %out, 0
  store { ptr, i64, i64, i64 } %with.out, ptr %tail
  %j = load %Job, ptr %job
  %loops = extractvalue %Job %j, 6
  %digests = extractvalue %Job %j, 17
  br label %check
check:
  %i = phi i64 [0, %rest], [%i.next, %known]
  %loop = call ptr @find(ptr %digests, i64 %i)
  %missing = icmp eq ptr %loop, null
  br i1 %missing, label %unknown, label %known
known:
  %i.next = add i64 %i, 1
  %i.more = icmp slt i64 %i.next, %loops
  br i1 %i.more, label %check, label %run
run:
  call void @recruit(ptr %api, ptr %context, ptr %job)
  %status = call i32 @complete(ptr %job)
  call void @release(ptr %job)
  %succeeded = icmp ne i32 %status, 0
  br i1 %succeeded, label %done, label %exhausted
done:
  ret ptr null
unknown:
  call void @free(ptr %job)
  %not.found = call ptr @fail(ptr %api, ptr @no_loop, i32 5)
  ret ptr %not.found
exhausted:
  %resource.exhausted = call ptr @fail(ptr %api, ptr @no_memory, i32 8)
  ret ptr %resource.exhausted
}
