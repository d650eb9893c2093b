; A job of machine.ll inside a program of XLA: the host's code, which queues the kernels on XLA's
; stream; see ffi.ll. The third output of the call is the working memory.
;
; Its own fields of an %Entry: 2 to 4 the kernels @prepare, @sweep and @total.

%StreamQuery = type { i64, ptr, ptr, ptr }  ; 2 context, 3 the answer

; driver.py fills in the addresses of cuLaunchKernel and cuGetErrorString.
@launch_kernel = global ptr null
@error_string = global ptr null
@unknown_error = private constant [30 x i8] c"jaxvine: a CUDA launch failed\00"

; Launch at least this many threads, in blocks of 128, unless there are none or %status is a failure.
; That is one warp for each scheduler of a multiprocessor, so a thousand rows still spread widely.
define internal i32 @launch(i32 %status, ptr %kernel, i64 %threads, ptr %stream, ptr %job) {
entry:
  %arguments = alloca ptr
  %has.failed = icmp ne i32 %status, 0
  %is.empty = icmp eq i64 %threads, 0
  %skips = or i1 %has.failed, %is.empty
  br i1 %skips, label %skip, label %queue
skip:
  ret i32 %status
queue:
  store ptr %job, ptr %arguments
  %rounded = add i64 %threads, 127
  %wide = lshr i64 %rounded, 7
  %blocks = trunc i64 %wide to i32
  %function = load ptr, ptr @launch_kernel
  %result = call i32 %function(ptr %kernel, i32 %blocks, i32 1, i32 1, i32 128, i32 1, i32 1, i32 0, ptr %stream, ptr %arguments, ptr null)
  ret i32 %result
}

define internal ptr @execute(ptr %frame) {
entry:
  %job = alloca %Job
  %query = alloca %StreamQuery
  %message = alloca ptr
  %digests = call ptr @read_job(ptr %frame, ptr %job)
  %module = call ptr @find(ptr %digests, i64 0)
  %missing = icmp eq ptr %module, null
  br i1 %missing, label %unknown, label %ask
unknown:
  %not.found = call ptr @fail(ptr %frame, ptr @no_entry, i32 5)
  ret ptr %not.found
ask:
  %context = call ptr @context(ptr %frame)
  %question = insertvalue %StreamQuery { i64 32, ptr null, ptr null, ptr null }, ptr %context, 2
  store %StreamQuery %question, ptr %query
  %refusal = call ptr @call_api(ptr %frame, i64 4, ptr %query)
  %answered = icmp eq ptr %refusal, null
  br i1 %answered, label %begin, label %refused
refused:
  ret ptr %refusal
begin:
  %answer = load %StreamQuery, ptr %query
  %stream = extractvalue %StreamQuery %answer, 3
  %fields = load %Entry, ptr %module
  %prepare = extractvalue %Entry %fields, 2
  %sweep = extractvalue %Entry %fields, 3
  %total.address = extractvalue %Entry %fields, 4
  %total = inttoptr i64 %total.address to ptr
  %j = load %Job, ptr %job
  %members = extractvalue %Job %j, 1
  %steps = extractvalue %Job %j, 5
  %sums = extractvalue %Job %j, 7
  %warps = extractvalue %Job %j, 14
  %most = extractvalue %Job %j, 15
  %memory = call ptr @output(ptr %frame, i64 2)
  %with.memory = insertvalue { ptr, i64, i64, i64 } zeroinitializer, ptr %memory, 0
  %tail = getelementptr %Job, ptr %job, i32 0, i32 18
  %sweep.threads = mul i64 %warps, 32
  br label %queue
queue:  ; the driver copies the job at each launch
  %first = phi i64 [0, %begin], [%next, %queued]
  %left = sub i64 %members, %first
  %count = call i64 @llvm.smin.i64(i64 %left, i64 %most)
  %with.first = insertvalue { ptr, i64, i64, i64 } %with.memory, i64 %first, 1
  %with.count = insertvalue { ptr, i64, i64, i64 } %with.first, i64 %count, 2
  store { ptr, i64, i64, i64 } %with.count, ptr %tail
  %prepare.threads = mul i64 %count, %steps
  %total.threads = mul i64 %count, %sums
  %prepared = call i32 @launch(i32 0, ptr %prepare, i64 %prepare.threads, ptr %stream, ptr %job)
  %swept = call i32 @launch(i32 %prepared, ptr %sweep, i64 %sweep.threads, ptr %stream, ptr %job)
  %status = call i32 @launch(i32 %swept, ptr %total, i64 %total.threads, ptr %stream, ptr %job)
  %succeeded = icmp eq i32 %status, 0
  br i1 %succeeded, label %queued, label %failed
queued:
  %next = add i64 %first, %most
  %more = icmp slt i64 %next, %members
  br i1 %more, label %queue, label %done
done:
  ret ptr null
failed:
  %describe = load ptr, ptr @error_string
  %lookup = call i32 %describe(i32 %status, ptr %message)
  %description = load ptr, ptr %message
  %is.known = icmp eq i32 %lookup, 0
  %text = select i1 %is.known, ptr %description, ptr @unknown_error
  %error = call ptr @fail(ptr %frame, ptr %text, i32 13)
  ret ptr %error
}
