; The three kernels that run a tape on a GPU; see job.ll. module.py appends @prologues and @loops,
; which switch on a step's choice.
;
; Its own fields of a %Job: 14 warps, 15 the most members of one launch, 18 working memory,
; 19 the first member of this launch, 20 its number of members.
;
; The working memory holds three arrays of float64:
;   for each warp, registers -1, 0, 1, ..., each with its 32 lanes side by side;
;   for each member and step, the uniforms and then the parameters;
;   for each member and part, the sums.

define internal i64 @thread() {
  %lane = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %size = call i32 @llvm.nvvm.read.ptx.sreg.ntid.x()
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %first = mul i32 %block, %size
  %narrow = add i32 %first, %lane
  %thread = zext i32 %narrow to i64
  ret i64 %thread
}

; x, plus the x of the lane whose number differs in the bit %distance.
define internal double @exchanged(double %x, i32 %distance) convergent {
  %words = bitcast double %x to <2 x i32>
  %low = extractelement <2 x i32> %words, i32 0
  %high = extractelement <2 x i32> %words, i32 1
  %other.low = call i32 @llvm.nvvm.shfl.sync.bfly.i32(i32 -1, i32 %low, i32 %distance, i32 31)
  %other.high = call i32 @llvm.nvvm.shfl.sync.bfly.i32(i32 -1, i32 %high, i32 %distance, i32 31)
  %half = insertelement <2 x i32> poison, i32 %other.low, i32 0
  %other.words = insertelement <2 x i32> %half, i32 %other.high, i32 1
  %other = bitcast <2 x i32> %other.words to double
  %sum = fadd double %x, %other
  ret double %sum
}

; Add the x of all 32 lanes to a sum that belongs to this warp alone, or start that sum.
define internal void @accumulate(ptr %sum, double %x, i64 %lane, i1 %starts) convergent {
entry:
  %of.2 = call double @exchanged(double %x, i32 16)
  %of.4 = call double @exchanged(double %of.2, i32 8)
  %of.8 = call double @exchanged(double %of.4, i32 4)
  %of.16 = call double @exchanged(double %of.8, i32 2)
  %of.32 = call double @exchanged(double %of.16, i32 1)
  %leads = icmp eq i64 %lane, 0
  br i1 %leads, label %lead, label %done
lead:
  br i1 %starts, label %store, label %add
add:  ; Nobody competes for the sum. An atomic addition spares the wait for its old value.
  %own = addrspacecast ptr %sum to ptr addrspace(1)
  %before = atomicrmw fadd ptr addrspace(1) %own, double %of.32 monotonic
  br label %done
store:
  store double %of.32, ptr %sum
  br label %done
done:
  ret void
}

define internal double @get(ptr %array, i1 %single, i64 %k) {
entry:
  br i1 %single, label %float, label %double
float:
  %at32 = getelementptr float, ptr %array, i64 %k
  %narrow = load float, ptr %at32
  %widened = fpext float %narrow to double
  ret double %widened
double:
  %at64 = getelementptr double, ptr %array, i64 %k
  %wide = load double, ptr %at64
  ret double %wide
}

define internal void @put(ptr %array, i1 %single, i64 %k, double %x) {
entry:
  br i1 %single, label %float, label %double
float:
  %at32 = getelementptr float, ptr %array, i64 %k
  %narrow = fptrunc double %x to float
  store float %narrow, ptr %at32
  ret void
double:
  %at64 = getelementptr double, ptr %array, i64 %k
  store double %x, ptr %at64
  ret void
}

; The start of a warp's registers; for the number of warps, the end of all registers.
define internal ptr @memory_of(%Job %j, i64 %warp) {
  %registers = extractvalue %Job %j, 2
  %memory = extractvalue %Job %j, 18
  %with.discard = add i64 %registers, 1
  %before = mul i64 %warp, %with.discard
  %own = getelementptr [32 x double], ptr %memory, i64 %before
  ret ptr %own
}

; The uniforms of a step, for a member that is counted from the first of this launch.
define internal ptr @uniforms_of(%Job %j, i64 %local, i64 %step) {
  %steps = extractvalue %Job %j, 5
  %parameters = extractvalue %Job %j, 10
  %uniforms = extractvalue %Job %j, 11
  %warps = extractvalue %Job %j, 14
  %start = call ptr @memory_of(%Job %j, i64 %warps)
  %room = add i64 %uniforms, %parameters
  %earlier = mul i64 %local, %steps
  %place = add i64 %earlier, %step
  %offset = mul i64 %place, %room
  %own = getelementptr double, ptr %start, i64 %offset
  ret ptr %own
}

; The sums of a task, which is one part of one member.
define internal ptr @sums_of(%Job %j, i64 %task) {
  %count = extractvalue %Job %j, 7
  %members = extractvalue %Job %j, 15
  %start = call ptr @uniforms_of(%Job %j, i64 %members, i64 0)
  %offset = mul i64 %task, %count
  %own = getelementptr double, ptr %start, i64 %offset
  ret ptr %own
}

; One thread for each member and step computes what depends on the parameters alone.
define ptx_kernel void @prepare(%Job %j) {
entry:
  %table = alloca { ptr, i64, i64 }
  %job = alloca %Job
  store %Job %j, ptr %job
  %precision = extractvalue %Job %j, 3
  %steps = extractvalue %Job %j, 5
  %width = extractvalue %Job %j, 10
  %uniform.count = extractvalue %Job %j, 11
  %first = extractvalue %Job %j, 19
  %members = extractvalue %Job %j, 20
  %single = icmp ne i64 %precision, 0
  %thread = call i64 @thread()
  %local = udiv i64 %thread, %steps
  %step = urem i64 %thread, %steps
  %exists = icmp slt i64 %local, %members
  br i1 %exists, label %begin, label %done
begin:
  %member = add i64 %first, %local
  %choices = call ptr @array(ptr %job, i64 3, i64 %member)
  %parameters = call ptr @array(ptr %job, i64 6, i64 %member)
  %uniforms = call ptr @uniforms_of(%Job %j, i64 %local, i64 %step)
  %own = getelementptr double, ptr %uniforms, i64 %uniform.count
  %start = mul i64 %step, %width
  br label %test
test:
  %k = phi i64 [0, %begin], [%next, %widen]
  %more = icmp slt i64 %k, %width
  br i1 %more, label %widen, label %run
widen:
  %place = add i64 %start, %k
  %value = call double @get(ptr %parameters, i1 %single, i64 %place)
  %to = getelementptr double, ptr %own, i64 %k
  store double %value, ptr %to
  %next = add i64 %k, 1
  br label %test
run:
  %choice = call i64 @index(ptr %choices, i64 %step)
  call void @open_table(ptr %job, i64 %member, ptr %table)
  call void @prologues(i64 %choice, ptr %own, ptr %uniforms, ptr %table)
  br label %done
done:
  ret void
}

; Fill a thread's first registers with its row, and the others with zeros.
define internal void @load_row(%Job %j, ptr %job, i64 %member, i64 %row, ptr %registers) {
entry:
  %rows = extractvalue %Job %j, 0
  %register.count = extractvalue %Job %j, 2
  %precision = extractvalue %Job %j, 3
  %source.count = extractvalue %Job %j, 4
  %single = icmp ne i64 %precision, 0
  %columns = call ptr @array(ptr %job, i64 0, i64 %member)
  %sources = call ptr @array(ptr %job, i64 2, i64 %member)
  br label %load
load:
  %k = phi i64 [0, %entry], [%k.next, %load]
  %source = call i64 @index(ptr %sources, i64 %k)
  %source.start = mul i64 %source, %rows
  %place = add i64 %source.start, %row
  %value = call double @get(ptr %columns, i1 %single, i64 %place)
  %to = getelementptr [32 x double], ptr %registers, i64 %k
  store double %value, ptr %to
  %k.next = add i64 %k, 1
  %k.more = icmp slt i64 %k.next, %source.count
  br i1 %k.more, label %load, label %test
test:
  %i = phi i64 [%source.count, %load], [%i.next, %clear]
  %i.more = icmp slt i64 %i, %register.count
  br i1 %i.more, label %clear, label %done
clear:
  %blank = getelementptr [32 x double], ptr %registers, i64 %i
  store double 0.0, ptr %blank
  %i.next = add i64 %i, 1
  br label %test
done:
  ret void
}

; All lanes of a warp belong to one member and take the same step, so the switch does not diverge.
; The warps of a block begin each step together, only so that they fetch its instructions once.
define internal void @take_steps(%Job %j, ptr %job, i64 %member, i64 %local, ptr %registers) convergent {
entry:
  %table = alloca { ptr, i64, i64 }
  call void @open_table(ptr %job, i64 %member, ptr %table)
  %steps = extractvalue %Job %j, 5
  %read.width = extractvalue %Job %j, 8
  %write.width = extractvalue %Job %j, 9
  %choices = call ptr @array(ptr %job, i64 3, i64 %member)
  %reads = call ptr @array(ptr %job, i64 4, i64 %member)
  %writes = call ptr @array(ptr %job, i64 5, i64 %member)
  br label %step
step:
  %s = phi i64 [0, %entry], [%next, %step]
  %choice = call i64 @index(ptr %choices, i64 %s)
  %read.offset = mul i64 %s, %read.width
  %write.offset = mul i64 %s, %write.width
  %own.reads = getelementptr i32, ptr %reads, i64 %read.offset
  %own.writes = getelementptr i32, ptr %writes, i64 %write.offset
  %uniforms = call ptr @uniforms_of(%Job %j, i64 %local, i64 %s)
  call void @llvm.nvvm.barrier.cta.sync.aligned.all(i32 0)
  call void @loops(i64 %choice, ptr %registers, ptr %own.reads, ptr %own.writes, ptr %uniforms, ptr %table)
  %next = add i64 %s, 1
  %more = icmp slt i64 %next, %steps
  br i1 %more, label %step, label %done
done:
  ret void
}

define internal double @result(ptr %results, i64 %r, ptr %registers) {
  %register = call i64 @index(ptr %results, i64 %r)
  %at = getelementptr [32 x double], ptr %registers, i64 %register
  %value = load double, ptr %at
  ret double %value
}

define internal void @store_row(%Job %j, ptr %job, i64 %member, i64 %row, ptr %registers) {
entry:
  %rows = extractvalue %Job %j, 0
  %precision = extractvalue %Job %j, 3
  %count = extractvalue %Job %j, 6
  %single = icmp ne i64 %precision, 0
  %results = call ptr @array(ptr %job, i64 7, i64 %member)
  %out = call ptr @array(ptr %job, i64 9, i64 %member)
  br label %test
test:
  %r = phi i64 [0, %entry], [%next, %store]
  %more = icmp slt i64 %r, %count
  br i1 %more, label %store, label %done
store:
  %value = call double @result(ptr %results, i64 %r, ptr %registers)
  %start = mul i64 %r, %rows
  %place = add i64 %start, %row
  call void @put(ptr %out, i1 %single, i64 %place, double %value)
  %next = add i64 %r, 1
  br label %test
done:
  ret void
}

define internal void @add_row(%Job %j, ptr %job, i64 %member, i64 %row, ptr %registers, ptr %sums, i64 %lane, i1 %counts, i1 %starts) convergent {
entry:
  %precision = extractvalue %Job %j, 3
  %by.row = extractvalue %Job %j, 6
  %count = extractvalue %Job %j, 7
  %single = icmp ne i64 %precision, 0
  %has.sums = icmp sgt i64 %count, 0
  br i1 %has.sums, label %begin, label %done
begin:
  %weights = call ptr @array(ptr %job, i64 1, i64 %member)
  %all.results = call ptr @array(ptr %job, i64 7, i64 %member)
  %results = getelementptr i32, ptr %all.results, i64 %by.row
  %weight = call double @get(ptr %weights, i1 %single, i64 %row)
  br label %add
add:
  %r = phi i64 [0, %begin], [%next, %add]
  %value = call double @result(ptr %results, i64 %r, ptr %registers)
  %product = fmul double %value, %weight
  %term = select i1 %counts, double %product, double 0.0
  %sum = getelementptr double, ptr %sums, i64 %r
  call void @accumulate(ptr %sum, double %term, i64 %lane, i1 %starts)
  %next = add i64 %r, 1
  %more = icmp slt i64 %next, %count
  br i1 %more, label %add, label %done
done:
  ret void
}

; The warps take the tasks in turn. Part p has the rows from 32 p to 32 p + 31, and those that follow
; at intervals of 32 rows x parts. Lanes beyond the last row repeat it, and their results are dropped.
; With 168 machine registers for a thread, 12 warps share a multiprocessor. With fewer, the t copula
; spills too many of them; with more, too few warps are left to work while others wait.
define ptx_kernel void @sweep(%Job %j) convergent "nvvm.maxnreg"="168" {
entry:
  %job = alloca %Job
  store %Job %j, ptr %job
  %rows = extractvalue %Job %j, 0
  %parts = extractvalue %Job %j, 13
  %warps = extractvalue %Job %j, 14
  %first = extractvalue %Job %j, 19
  %members = extractvalue %Job %j, 20
  %thread = call i64 @thread()
  %warp = lshr i64 %thread, 5
  %lane = and i64 %thread, 31
  %memory = call ptr @memory_of(%Job %j, i64 %warp)
  %registers = getelementptr [32 x double], ptr %memory, i64 1, i64 %lane
  %tasks = mul i64 %members, %parts
  %interval = mul i64 %parts, 32
  %last = sub i64 %rows, 1
  %has.memory = icmp slt i64 %warp, %warps
  br i1 %has.memory, label %claim, label %done
claim:
  %task = phi i64 [%warp, %entry], [%task.next, %finished]
  %exists = icmp slt i64 %task, %tasks
  br i1 %exists, label %begin, label %done
begin:
  %local = udiv i64 %task, %parts
  %part = urem i64 %task, %parts
  %member = add i64 %first, %local
  %sums = call ptr @sums_of(%Job %j, i64 %task)
  %first.row = mul i64 %part, 32
  br label %run
run:
  %start = phi i64 [%first.row, %begin], [%start.next, %add]
  %own = add i64 %start, %lane
  %row = call i64 @llvm.smin.i64(i64 %own, i64 %last)
  %inside = icmp slt i64 %own, %rows
  call void @load_row(%Job %j, ptr %job, i64 %member, i64 %row, ptr %registers)
  call void @take_steps(%Job %j, ptr %job, i64 %member, i64 %local, ptr %registers)
  br i1 %inside, label %store, label %add
store:
  call void @store_row(%Job %j, ptr %job, i64 %member, i64 %row, ptr %registers)
  br label %add
add:
  %starts = icmp eq i64 %start, %first.row
  call void @add_row(%Job %j, ptr %job, i64 %member, i64 %row, ptr %registers, ptr %sums, i64 %lane, i1 %inside, i1 %starts)
  %start.next = add i64 %start, %interval
  %more = icmp slt i64 %start.next, %rows
  br i1 %more, label %run, label %finished
finished:
  %task.next = add i64 %task, %warps
  br label %claim
done:
  ret void
}

; One thread for each member and sum adds up its parts, in their order.
define ptx_kernel void @total(%Job %j) {
entry:
  %job = alloca %Job
  store %Job %j, ptr %job
  %precision = extractvalue %Job %j, 3
  %count = extractvalue %Job %j, 7
  %parts = extractvalue %Job %j, 13
  %first = extractvalue %Job %j, 19
  %members = extractvalue %Job %j, 20
  %single = icmp ne i64 %precision, 0
  %thread = call i64 @thread()
  %local = udiv i64 %thread, %count
  %r = urem i64 %thread, %count
  %first.task = mul i64 %local, %parts
  %exists = icmp slt i64 %local, %members
  br i1 %exists, label %add, label %done
add:
  %part = phi i64 [0, %entry], [%next, %add]
  %before = phi double [0.0, %entry], [%after, %add]
  %task = add i64 %first.task, %part
  %sums = call ptr @sums_of(%Job %j, i64 %task)
  %at = getelementptr double, ptr %sums, i64 %r
  %term = load double, ptr %at
  %after = fadd double %before, %term
  %next = add i64 %part, 1
  %more = icmp slt i64 %next, %parts
  br i1 %more, label %add, label %store
store:
  %member = add i64 %first, %local
  %out = call ptr @array(ptr %job, i64 10, i64 %member)
  call void @put(ptr %out, i1 %single, i64 %r, double %after)
  br label %done
done:
  ret void
}
