; XLA flushes subnormal numbers to zero. So does the machine, for equal results on every path.
; On this processor, that is bits 6 and 15 of MXCSR.

define internal i64 @flush_subnormals() {
  %word = alloca i64
  store i64 0, ptr %word
  call void @llvm.x86.sse.stmxcsr(ptr %word)
  %mode = load i64, ptr %word
  %flushing = or i64 %mode, 32832
  call void @restore(i64 %flushing)
  ret i64 %mode
}

define internal void @restore(i64 %mode) {
  %word = alloca i64
  store i64 %mode, ptr %word
  call void @llvm.x86.sse.ldmxcsr(ptr %word)
  ret void
}
