/* Puts the code that every statement runs on a few pages.

   A short statement finds little of the library in the processor's caches, and then pays for each page that it touches
   more than for the instructions there. The patterns match functions by their Rust paths. A miss only costs speed. */
SECTIONS {
    .text.every_statement : {
        /* The hooks of any statement. */
        *(.text._ZN13livesample_pg8executor* .text._ZN13livesample_pg7utility9on_access* .text._ZN13livesample_pg7utility10on_utility*)
        *(.text._ZN13livesample_pg7planner4runs6on_run* .text._ZN13livesample_pg7planner5hooks?on_*)
        *(.text._ZN13livesample_pg7planner15statistics_hook13on_statistics* .text._ZN13livesample_pg7planner6by_key*)
        *(.text._ZN13livesample_pg7planner9statement9Statement8may_scan* .text._ZN13livesample_pg11transaction14on_transaction*)
        *(.text._ZN13livesample_pg7planner10conditions* .text._ZN15livesample_core4memo* .text.*Directory*find_locked*)
        *(.text._ZN13livesample_pg7planner4keys* .text._ZN13pg_livesample7planner6by_key* .text._ZN13pg_livesample4read3age*)
        *(.text._ZN9cee_scape*19call_with_sigsetjmp17*)

        /* A write and its commit. */
        *(.text._ZN13livesample_pg7capture* .text.*pg_livesample..hooks..Capture* .text._ZN13pg_livesample5hooks*)
        *(.text._ZN13pg_livesample7capture6tables* .text._ZN13pg_livesample7capture6commit*)
        *(.text._ZN15livesample_core6writes5layer* .text._ZN15livesample_core5index* .text._ZN15livesample_core6sample7publish*)
        *(.text._ZN15livesample_core6sample5slots*)

        /* The bound on a plan's risk. */
        *(.text._ZN13livesample_pg7planner5hooks* .text._ZN13livesample_pg7planner7planned* .text._ZN13livesample_pg7planner4path*)
        *(.text._ZN13livesample_pg7planner10index_scan* .text._ZN13livesample_pg7planner6clause* .text._ZN13livesample_pg7planner10privileges*)
        *(.text._ZN13livesample_pg7planner9statement* .text._ZN13livesample_pg7planner3rel* .text._ZN13livesample_pg7planner4plan*)
        *(.text._ZN13livesample_pg5index5btree* .text._ZN13livesample_pg5entry*)
        *(.text._ZN13pg_livesample7planner6stages* .text._ZN13pg_livesample7planner8describe* .text._ZN13pg_livesample7planner7outcome*)
        *(.text._ZN13pg_livesample7planner10worst_case* .text._ZN13pg_livesample7planner8estimate6tables* .text._ZN15livesample_core4plan*)
        *(.text._ZN5alloc7raw_vec*11finish_grow*)
    }
}
INSERT BEFORE .text;
