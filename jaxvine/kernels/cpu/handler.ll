; A job of machine.ll inside a program of XLA, on XLA's threads; see ffi.ll.

%Disposal = type { i64, ptr, ptr }
%Task = type { i64, ptr, ptr, ptr, ptr }

@no_memory = private constant [23 x i8] c"jaxvine: out of memory\00"

; The last owner of a job frees it.
define internal void @release(ptr %job) {
entry:
  %owners = getelementptr %Job, ptr %job, i32 0, i32 21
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
define internal void @recruit(ptr %frame, ptr %job) {
entry:
  %task = alloca %Task
  %disposal = alloca %Disposal
  %owners = getelementptr %Job, ptr %job, i32 0, i32 21
  %allowed.at = getelementptr %Job, ptr %job, i32 0, i32 15
  %allowed = load i64, ptr %allowed.at
  %others = load atomic i64, ptr @busy monotonic, align 8
  %context = call ptr @context(ptr %frame)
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
  %error = call ptr @call_api(ptr %frame, i64 11, ptr %task)
  %next = add i64 %count, 1
  %accepted = icmp eq ptr %error, null
  br i1 %accepted, label %test, label %alone
alone:  ; XLA has no pool of threads
  %with.error = insertvalue %Disposal { i64 24, ptr null, ptr null }, ptr %error, 2
  store %Disposal %with.error, ptr %disposal
  call ptr @call_api(ptr %frame, i64 2, ptr %disposal)
  call void @release(ptr %job)
  br label %done
done:
  ret void
}

define internal ptr @execute(ptr %frame) {
entry:
  %job = call ptr @malloc(i64 344)
  %failed = icmp eq ptr %job, null
  br i1 %failed, label %exhausted, label %fill
fill:
  %digests = call ptr @read_job(ptr %frame, ptr %job)
  %tail = getelementptr %Job, ptr %job, i32 0, i32 18
  %own = insertvalue { ptr, i64, i64, i64 } { ptr null, i64 0, i64 0, i64 1 }, ptr %digests, 0
  store { ptr, i64, i64, i64 } %own, ptr %tail
  %loops.at = getelementptr %Job, ptr %job, i32 0, i32 12
  %loops = load i64, ptr %loops.at
  br label %check
check:
  %i = phi i64 [0, %fill], [%i.next, %known]
  %loop = call ptr @find(ptr %digests, i64 %i)
  %missing = icmp eq ptr %loop, null
  br i1 %missing, label %unknown, label %known
known:
  %i.next = add i64 %i, 1
  %i.more = icmp slt i64 %i.next, %loops
  br i1 %i.more, label %check, label %run
run:
  call void @recruit(ptr %frame, ptr %job)
  %status = call i32 @complete(ptr %job)
  call void @release(ptr %job)
  %succeeded = icmp ne i32 %status, 0
  br i1 %succeeded, label %done, label %exhausted
done:
  ret ptr null
unknown:
  call void @free(ptr %job)
  %not.found = call ptr @fail(ptr %frame, ptr @no_entry, i32 5)
  ret ptr %not.found
exhausted:
  %resource.exhausted = call ptr @fail(ptr %frame, ptr @no_memory, i32 8)
  ret ptr %resource.exhausted
}
