; What the machines of cpu/ and cuda/ share: the description of one run of a tape, and access to
; its arrays. tape.py says what a tape is.

%Job = type {
  i64, i64, i64,       ;  0 rows, 1 members of the batch, 2 registers
  i64,                 ;  3 whether the arrays hold float32
  i64, i64,            ;  4 sources, 5 steps
  i64, i64,            ;  6 results by row, 7 summed results
  i64, i64, i64, i64,  ;  for each step: 8 reads, 9 writes, 10 parameters, 11 most uniforms
  i64,                 ; 12 kernels
  i64,                 ; 13 parts into which a member's rows are divided, each with sums of its own
  i64, i64,            ; 14 and 15 are the machine's own
  [12 x i64],          ; 16 the bytes from one member to the next in each array, or 0 if shared;
                       ;    then the last place in a member's table
  [11 x ptr],          ; 17 the arrays: 0 columns, 1 weights, 2 sources, 3 choices, 4 reads,
                       ;    5 writes, 6 parameters, 7 results, 8 table, 9 results by row, 10 sums
  ptr, i64, i64, i64   ; 18 to 21 are the machine's own
}

; A member's share of one of the arrays.
define internal ptr @array(ptr %job, i64 %k, i64 %member) {
  %stride.at = getelementptr %Job, ptr %job, i32 0, i32 16, i64 %k
  %array.at = getelementptr %Job, ptr %job, i32 0, i32 17, i64 %k
  %stride = load i64, ptr %stride.at
  %array = load ptr, ptr %array.at
  %offset = mul i64 %member, %stride
  %own = getelementptr i8, ptr %array, i64 %offset
  ret ptr %own
}

; What a formula needs to read a member's table: its entries, its last place, whether it is float32.
define internal void @open_table(ptr %job, i64 %member, ptr %table) {
  %entries = call ptr @array(ptr %job, i64 8, i64 %member)
  %last.at = getelementptr %Job, ptr %job, i32 0, i32 16, i64 11
  %single.at = getelementptr %Job, ptr %job, i32 0, i32 3
  %last = load i64, ptr %last.at
  %single = load i64, ptr %single.at
  %with.entries = insertvalue { ptr, i64, i64 } poison, ptr %entries, 0
  %with.last = insertvalue { ptr, i64, i64 } %with.entries, i64 %last, 1
  %whole = insertvalue { ptr, i64, i64 } %with.last, i64 %single, 2
  store { ptr, i64, i64 } %whole, ptr %table
  ret void
}

define internal i64 @index(ptr %table, i64 %k) {
  %at = getelementptr i32, ptr %table, i64 %k
  %narrow = load i32, ptr %at
  %wide = sext i32 %narrow to i64
  ret i64 %wide
}
