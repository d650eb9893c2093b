; The machine that runs a tape over blocks of rows, on any number of threads; see job.ll.
; @flush_subnormals and @restore depend on the processor, and are in x86_64.ll and aarch64.ll.
;
; Its own fields of a %Job: 14 rows of a block, 15 threads that may help, 18 digests of the loops,
; 19 parts claimed, 20 parts finished, 21 owners of the job.
; Those of an %Entry: 2 prologue, 3 loop, 4 number of uniforms.

@busy = global i64 0  ; the number of threads at work, on any job

declare ptr @malloc(i64)
declare void @free(ptr)
declare i32 @sched_yield()

; target[i] = source[first + min(i, count - 1)] for i < size. Lanes beyond the last row repeat it,
; so that they take no branch and no turn of a loop that the rows would not take.
define internal void @widen(ptr %source, i1 %single, i64 %first, i64 %count, ptr %target, i64 %size) {
entry:
  %last = sub i64 %count, 1
  br i1 %single, label %test, label %copy
copy:
  %from = getelementptr double, ptr %source, i64 %first
  %bytes = mul i64 %count, 8
  call void @llvm.memcpy.p0.p0.i64(ptr %target, ptr %from, i64 %bytes, i1 false)
  br label %test
test:
  %i = phi i64 [0, %entry], [%count, %copy], [%next, %store]
  %more = icmp slt i64 %i, %size
  br i1 %more, label %load, label %done
load:
  %row = call i64 @llvm.smin.i64(i64 %i, i64 %last)
  %place = add i64 %first, %row
  br i1 %single, label %float, label %double
float:
  %at32 = getelementptr float, ptr %source, i64 %place
  %narrow = load float, ptr %at32
  %widened = fpext float %narrow to double
  br label %store
double:
  %at64 = getelementptr double, ptr %source, i64 %place
  %wide = load double, ptr %at64
  br label %store
store:
  %value = phi double [%widened, %float], [%wide, %double]
  %to = getelementptr double, ptr %target, i64 %i
  store double %value, ptr %to
  %next = add i64 %i, 1
  br label %test
done:
  ret void
}

; target[first + i] = source[i] for 0 <= i < count.
define internal void @narrow(ptr %source, i64 %count, ptr %target, i1 %single, i64 %first) {
entry:
  br i1 %single, label %round, label %copy
copy:
  %to64 = getelementptr double, ptr %target, i64 %first
  %bytes = mul i64 %count, 8
  call void @llvm.memcpy.p0.p0.i64(ptr %to64, ptr %source, i64 %bytes, i1 false)
  ret void
round:
  %i = phi i64 [0, %entry], [%next, %round]
  %from = getelementptr double, ptr %source, i64 %i
  %wide = load double, ptr %from
  %value = fptrunc double %wide to float
  %place = add i64 %first, %i
  %to32 = getelementptr float, ptr %target, i64 %place
  store float %value, ptr %to32
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %round, label %done
done:
  ret void
}

; The sum of x[i] weights[i] for 0 <= i < count.
define internal double @dot(ptr %x, ptr %weights, i64 %count) {
entry:
  br label %add
add:
  %i = phi i64 [0, %entry], [%next, %add]
  %sums = phi <8 x double> [zeroinitializer, %entry], [%new, %add]
  %x.at = getelementptr double, ptr %x, i64 %i
  %weights.at = getelementptr double, ptr %weights, i64 %i
  %values = load <8 x double>, ptr %x.at, align 8
  %factors = load <8 x double>, ptr %weights.at, align 8
  %products = fmul <8 x double> %values, %factors
  %left = sub i64 %count, %i
  %left.float = sitofp i64 %left to double
  %left.first = insertelement <8 x double> poison, double %left.float, i32 0
  %left.all = shufflevector <8 x double> %left.first, <8 x double> poison, <8 x i32> zeroinitializer
  %real = fcmp ogt <8 x double> %left.all, <double 0.0, double 1.0, double 2.0, double 3.0, double 4.0, double 5.0, double 6.0, double 7.0>
  %terms = select <8 x i1> %real, <8 x double> %products, <8 x double> zeroinitializer
  %new = fadd <8 x double> %sums, %terms
  %next = add i64 %i, 8
  %more = icmp slt i64 %next, %count
  br i1 %more, label %add, label %done
done:
  %total = call reassoc double @llvm.vector.reduce.fadd.v8f64(double 0.0, <8 x double> %new)
  ret double %total
}

; Once for each thread and member: find each step's loop, and run its prologue. A step's uniforms
; begin with the address of its %Entry.
define internal void @prepare(ptr %job, i64 %member, ptr %uniforms, ptr %own) {
entry:
  %table = alloca { ptr, i64, i64 }
  call void @open_table(ptr %job, i64 %member, ptr %table)
  %j = load %Job, ptr %job
  %precision = extractvalue %Job %j, 3
  %steps = extractvalue %Job %j, 5
  %width = extractvalue %Job %j, 10
  %digests = extractvalue %Job %j, 18
  %choices = call ptr @array(ptr %job, i64 3, i64 %member)
  %parameters = call ptr @array(ptr %job, i64 6, i64 %member)
  %single = icmp ne i64 %precision, 0
  br label %step
step:
  %s = phi i64 [0, %entry], [%next, %step]
  %head = phi ptr [%uniforms, %entry], [%head.next, %step]
  %choice = call i64 @index(ptr %choices, i64 %s)
  %found = call ptr @find(ptr %digests, i64 %choice)
  %fields = load %Entry, ptr %found
  %prologue = extractvalue %Entry %fields, 2
  %room = extractvalue %Entry %fields, 4
  %first = mul i64 %s, %width
  call void @widen(ptr %parameters, i1 %single, i64 %first, i64 %width, ptr %own, i64 %width)
  %rest = getelementptr double, ptr %head, i64 1
  %head.next = getelementptr double, ptr %rest, i64 %room
  store ptr %found, ptr %head
  call void %prologue(ptr %own, ptr %rest, ptr %table)
  %next = add i64 %s, 1
  %more = icmp slt i64 %next, %steps
  br i1 %more, label %step, label %done
done:
  ret void
}

; One block of rows: load the sources, take the steps, and store the results or add to their sums.
define internal void @run_block(ptr %job, i64 %member, i64 %start, ptr %registers, i64 %stride, ptr %uniforms, ptr %sums) {
entry:
  %table = alloca { ptr, i64, i64 }
  call void @open_table(ptr %job, i64 %member, ptr %table)
  %j = load %Job, ptr %job
  %rows = extractvalue %Job %j, 0
  %register.count = extractvalue %Job %j, 2
  %precision = extractvalue %Job %j, 3
  %source.count = extractvalue %Job %j, 4
  %step.count = extractvalue %Job %j, 5
  %row.count = extractvalue %Job %j, 6
  %sum.count = extractvalue %Job %j, 7
  %read.width = extractvalue %Job %j, 8
  %write.width = extractvalue %Job %j, 9
  %size = extractvalue %Job %j, 14
  %columns = call ptr @array(ptr %job, i64 0, i64 %member)
  %sources = call ptr @array(ptr %job, i64 2, i64 %member)
  %reads = call ptr @array(ptr %job, i64 4, i64 %member)
  %writes = call ptr @array(ptr %job, i64 5, i64 %member)
  %results = call ptr @array(ptr %job, i64 7, i64 %member)
  %out = call ptr @array(ptr %job, i64 9, i64 %member)
  %single = icmp ne i64 %precision, 0
  %result.count = add i64 %row.count, %sum.count
  %left = sub i64 %rows, %start
  %count = call i64 @llvm.smin.i64(i64 %left, i64 %size)
  %count.up = add i64 %count, 31
  %whole = and i64 %count.up, -32
  %entries = mul i64 %register.count, %stride
  %bytes = mul i64 %entries, 8
  %back = sub i64 0, %stride
  %weights = getelementptr double, ptr %registers, i64 %back  ; register -1 is free after the steps
  call void @llvm.memset.p0.i64(ptr %registers, i8 0, i64 %bytes, i1 false)
  br label %load
load:
  %k = phi i64 [0, %entry], [%k.next, %load]
  %source = call i64 @index(ptr %sources, i64 %k)
  %source.start = mul i64 %source, %rows
  %source.first = add i64 %source.start, %start
  %k.offset = mul i64 %k, %stride
  %k.register = getelementptr double, ptr %registers, i64 %k.offset
  call void @widen(ptr %columns, i1 %single, i64 %source.first, i64 %count, ptr %k.register, i64 %whole)
  %k.next = add i64 %k, 1
  %k.more = icmp slt i64 %k.next, %source.count
  br i1 %k.more, label %load, label %step
step:
  %s = phi i64 [0, %load], [%s.next, %step]
  %head = phi ptr [%uniforms, %load], [%head.next, %step]
  %read.offset = mul i64 %s, %read.width
  %write.offset = mul i64 %s, %write.width
  %own.reads = getelementptr i32, ptr %reads, i64 %read.offset
  %own.writes = getelementptr i32, ptr %writes, i64 %write.offset
  %rest = getelementptr double, ptr %head, i64 1
  %found = load ptr, ptr %head
  %fields = load %Entry, ptr %found
  %loop = extractvalue %Entry %fields, 3
  %room = extractvalue %Entry %fields, 4
  %head.next = getelementptr double, ptr %rest, i64 %room
  call void %loop(ptr %registers, i64 %stride, ptr %own.reads, ptr %own.writes, ptr %rest, ptr %table, i64 %count)
  %s.next = add i64 %s, 1
  %s.more = icmp slt i64 %s.next, %step.count
  br i1 %s.more, label %step, label %stepped
stepped:
  %has.sums = icmp sgt i64 %sum.count, 0
  br i1 %has.sums, label %weigh, label %result
weigh:
  %all.weights = call ptr @array(ptr %job, i64 1, i64 %member)
  call void @widen(ptr %all.weights, i1 %single, i64 %start, i64 %count, ptr %weights, i64 %count)
  br label %result
result:
  %r = phi i64 [0, %stepped], [0, %weigh], [%r.next, %stored]
  %register = call i64 @index(ptr %results, i64 %r)
  %r.offset = mul i64 %register, %stride
  %values = getelementptr double, ptr %registers, i64 %r.offset
  %by.row = icmp slt i64 %r, %row.count
  br i1 %by.row, label %store, label %sum
store:
  %result.start = mul i64 %r, %rows
  %result.first = add i64 %result.start, %start
  call void @narrow(ptr %values, i64 %count, ptr %out, i1 %single, i64 %result.first)
  br label %stored
sum:
  %term = call double @dot(ptr %values, ptr %weights, i64 %count)
  %place = sub i64 %r, %row.count
  %at = getelementptr double, ptr %sums, i64 %place
  %before = load double, ptr %at
  %after = fadd double %before, %term
  store double %after, ptr %at
  br label %stored
stored:
  %r.next = add i64 %r, 1
  %r.more = icmp slt i64 %r.next, %result.count
  br i1 %r.more, label %result, label %done
done:
  ret void
}

; The blocks of one part. It has sums of its own, so that no result depends on the threads' timing.
define internal void @run_part(ptr %job, i64 %member, i64 %part, ptr %registers, i64 %stride, ptr %uniforms, ptr %sums) {
entry:
  %j = load %Job, ptr %job
  %rows = extractvalue %Job %j, 0
  %precision = extractvalue %Job %j, 3
  %sum.count = extractvalue %Job %j, 7
  %parts = extractvalue %Job %j, 13
  %size = extractvalue %Job %j, 14
  %round = mul i64 %parts, %size
  %last = sub i64 %rows, 1
  %further.blocks = udiv i64 %last, %round
  %blocks = add i64 %further.blocks, 1
  %length = mul i64 %blocks, %size
  %first = mul i64 %part, %length
  %reach = add i64 %first, %length
  %end = call i64 @llvm.smin.i64(i64 %reach, i64 %rows)
  %sum.bytes = mul i64 %sum.count, 8
  call void @llvm.memset.p0.i64(ptr %sums, i8 0, i64 %sum.bytes, i1 false)
  br label %block
block:
  %start = phi i64 [%first, %entry], [%next, %block]
  call void @run_block(ptr %job, i64 %member, i64 %start, ptr %registers, i64 %stride, ptr %uniforms, ptr %sums)
  %next = add i64 %start, %size
  %more = icmp slt i64 %next, %end
  br i1 %more, label %block, label %finished
finished:
  %has.sums = icmp sgt i64 %sum.count, 0
  br i1 %has.sums, label %store, label %done
store:
  %single = icmp ne i64 %precision, 0
  %out = call ptr @array(ptr %job, i64 10, i64 %member)
  %place = mul i64 %part, %sum.count
  call void @narrow(ptr %sums, i64 %sum.count, ptr %out, i1 %single, i64 %place)
  br label %done
done:
  ret void
}

; Claim and run parts until none is left. A thread that comes too late touches nothing but the
; job itself, whose arrays may be gone by then.
define void @work(ptr %job) {
entry:
  %j = load %Job, ptr %job
  %members = extractvalue %Job %j, 1
  %register.count = extractvalue %Job %j, 2
  %steps = extractvalue %Job %j, 5
  %sum.count = extractvalue %Job %j, 7
  %width = extractvalue %Job %j, 10
  %most = extractvalue %Job %j, 11
  %parts = extractvalue %Job %j, 13
  %size = extractvalue %Job %j, 14
  %claimed = getelementptr %Job, ptr %job, i32 0, i32 19
  %finished = getelementptr %Job, ptr %job, i32 0, i32 20
  %all.parts = mul i64 %members, %parts
  %stride = add i64 %size, 8  ; rows a power of two apart would compete for one set of the cache
  %room = add i64 %most, 1
  %register.entries = mul i64 %register.count, %stride
  %uniform.entries = mul i64 %steps, %room
  %both = add i64 %register.entries, %uniform.entries
  %three = add i64 %both, %width
  %all = add i64 %three, %sum.count
  %entries = add i64 %all, %stride  ; register -1 takes what is discarded
  %exact = mul i64 %entries, 8
  %bytes = add i64 %exact, 64
  %memory = call ptr @malloc(i64 %bytes)
  %failed = icmp eq ptr %memory, null
  br i1 %failed, label %return, label %begin
begin:
  %beyond = getelementptr i8, ptr %memory, i64 63
  %aligned = call ptr @llvm.ptrmask.p0.i64(ptr %beyond, i64 -64)
  %registers = getelementptr double, ptr %aligned, i64 %stride
  %uniforms = getelementptr double, ptr %registers, i64 %register.entries
  %own = getelementptr double, ptr %registers, i64 %both
  %sums = getelementptr double, ptr %registers, i64 %three
  %mode = call i64 @flush_subnormals()
  atomicrmw add ptr @busy, i64 1 monotonic
  br label %claim
claim:
  %prepared = phi i64 [-1, %begin], [%member, %run]
  %ticket = atomicrmw add ptr %claimed, i64 1 seq_cst
  %exists = icmp slt i64 %ticket, %all.parts
  br i1 %exists, label %check, label %end
check:
  %member = udiv i64 %ticket, %parts
  %part = urem i64 %ticket, %parts
  %is.new = icmp ne i64 %member, %prepared
  br i1 %is.new, label %prologues, label %run
prologues:
  call void @prepare(ptr %job, i64 %member, ptr %uniforms, ptr %own)
  br label %run
run:
  call void @run_part(ptr %job, i64 %member, i64 %part, ptr %registers, i64 %stride, ptr %uniforms, ptr %sums)
  atomicrmw add ptr %finished, i64 1 seq_cst
  br label %claim
end:
  atomicrmw sub ptr @busy, i64 1 monotonic
  call void @restore(i64 %mode)
  call void @free(ptr %memory)
  br label %return
return:
  ret void
}

; Work, then wait for the parts that others have claimed. As it never waits for a thread to
; start, it cannot deadlock. The result is 0 if parts were left for want of memory.
define i32 @complete(ptr %job) {
entry:
  call void @work(ptr %job)
  %members.at = getelementptr %Job, ptr %job, i32 0, i32 1
  %parts.at = getelementptr %Job, ptr %job, i32 0, i32 13
  %claimed = getelementptr %Job, ptr %job, i32 0, i32 19
  %finished = getelementptr %Job, ptr %job, i32 0, i32 20
  %members = load i64, ptr %members.at
  %parts = load i64, ptr %parts.at
  %all.parts = mul i64 %members, %parts
  %claims = atomicrmw xchg ptr %claimed, i64 %all.parts seq_cst
  %begun = call i64 @llvm.smin.i64(i64 %claims, i64 %all.parts)
  br label %test
test:
  %count = load atomic i64, ptr %finished seq_cst, align 8
  %pending = icmp slt i64 %count, %begun
  br i1 %pending, label %wait, label %done
wait:
  call i32 @sched_yield()
  br label %test
done:
  %all = icmp eq i64 %begun, %all.parts
  %status = zext i1 %all to i32
  ret i32 %status
}
