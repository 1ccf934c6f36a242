/* The regular expressions by which well-known tokenizers find words, as their files spell them. */
#pragma once

#define NW_CONTRACTION "(?i:'s|'t|'re|'ve|'m|'ll|'d)"
#define NW_WORD_LEAD "[^\\r\\n\\p{L}\\p{N}]?"
#define NW_UPPER "[\\p{Lu}\\p{Lt}\\p{Lm}\\p{Lo}\\p{M}]"
#define NW_LOWER "[\\p{Ll}\\p{Lm}\\p{Lo}\\p{M}]"
#define NW_OR_SIGNS "| ?[^\\s\\p{L}\\p{N}]+"
#define NW_OR_SPACES "|\\s*[\\r\\n]+|\\s+(?!\\S)|\\s+"

#define NW_GPT2_WORDS "'s|'t|'re|'ve|'m|'ll|'d| ?\\p{L}+| ?\\p{N}+" NW_OR_SIGNS "|\\s+(?!\\S)|\\s+"
#define NW_LLAMA3_WORDS                                                                                      \
    NW_CONTRACTION "|" NW_WORD_LEAD "\\p{L}+|\\p{N}{1,3}" NW_OR_SIGNS "[\\r\\n]*" NW_OR_SPACES
#define NW_QWEN_WORDS NW_CONTRACTION "|" NW_WORD_LEAD "\\p{L}+|\\p{N}" NW_OR_SIGNS "[\\r\\n]*" NW_OR_SPACES
#define NW_QWEN35_WORDS                                                                                      \
    NW_CONTRACTION "|" NW_WORD_LEAD "[\\p{L}\\p{M}]+|\\p{N}| "                                               \
                   "?[^\\s\\p{L}\\p{M}\\p{N}]+[\\r\\n]*" NW_OR_SPACES
#define NW_TEKKEN_WORDS                                                                                      \
    NW_WORD_LEAD NW_UPPER "*" NW_LOWER "+|" NW_WORD_LEAD NW_UPPER "+" NW_LOWER "*|\\p{N}" NW_OR_SIGNS        \
                          "[\\r\\n/]*" NW_OR_SPACES
#define NW_O200K_WORDS                                                                                       \
    NW_WORD_LEAD NW_UPPER "*" NW_LOWER "+" NW_CONTRACTION "?|" NW_WORD_LEAD NW_UPPER "+" NW_LOWER            \
                          "*" NW_CONTRACTION "?|\\p{N}{1,3}" NW_OR_SIGNS "[\\r\\n/]*" NW_OR_SPACES

#define NW_UPPER_BUT_HAN "[\\p{Lu}\\p{Lt}\\p{Lm}\\p{Lo}\\p{M}&&[^\\p{Han}]]"
#define NW_LOWER_BUT_HAN "[\\p{Ll}\\p{Lm}\\p{Lo}\\p{M}&&[^\\p{Han}]]"
#define NW_KIMI_WORDS                                                                                        \
    "[\\p{Han}]+|" NW_WORD_LEAD NW_UPPER_BUT_HAN "*" NW_LOWER_BUT_HAN "+" NW_CONTRACTION                     \
    "?|" NW_WORD_LEAD NW_UPPER_BUT_HAN "+" NW_LOWER_BUT_HAN "*" NW_CONTRACTION "?|\\p{N}{1,3}" NW_OR_SIGNS   \
    "[\\r\\n]*" NW_OR_SPACES

/* DeepSeek-V3 splits by these three in turn. Its line ends are the characters themselves, not escapes. */
#define NW_DEEPSEEK_NUMBERS "\\p{N}{1,3}"
#define NW_DEEPSEEK_IDEOGRAPHS "[\u4e00-\u9fa5\u3040-\u309f\u30a0-\u30ff]+"
#define NW_DEEPSEEK_WORDS                                                                                    \
    "[!\"#$%&'()*+,\\-./:;<=>?@\\[\\\\\\]^_`{|}~][A-Za-z]+|[^\r\n\\p{L}\\p{P}\\p{S}]?[\\p{L}\\p{M}]+"        \
    "| ?[\\p{P}\\p{S}]+[\r\n]*|\\s*[\r\n]+|\\s+(?!\\S)|\\s+"
