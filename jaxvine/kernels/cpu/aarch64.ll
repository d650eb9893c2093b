; XLA flushes subnormal numbers to zero. So does the machine, for equal results on every path.
; On this processor, that is bit 24 of FPCR.

define internal i64 @flush_subnormals() {
  %mode = call i64 @llvm.aarch64.get.fpcr()
  %flushing = or i64 %mode, 16777216
  call void @restore(i64 %flushing)
  ret i64 %mode
}

define internal void @restore(i64 %mode) {
  call void @llvm.aarch64.set.fpcr(i64 %mode)
  ret void
}
