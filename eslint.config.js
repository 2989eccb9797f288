import js from '@eslint/js';
import regexp from 'eslint-plugin-regexp';
import tseslint from 'typescript-eslint';

const SOURCE = ['shared', 'gateway', 'control-plane', 'pool', 'standalone'];

/** Which other source folders each one may import. */
const MAY_IMPORT = {
  shared: [],
  gateway: ['shared'],
  'control-plane': ['shared'],
  pool: [],
  standalone: ['shared', 'gateway', 'control-plane'],
};

function importDirections(folder) {
  const barred = [...SOURCE, 'test', 'bench'].filter(
    (other) => other !== folder && !MAY_IMPORT[folder].includes(other),
  );
  const regex = `^(\\.\\.\\u002F)+(${barred.join('|')})\\u002F`;
  const message = `${folder}/ may import only: ${MAY_IMPORT[folder].join(', ') || 'itself'}.`;
  return {
    files: [`${folder}/**/*.ts`],
    rules: {
      'no-restricted-imports': ['error', { patterns: [{ regex, message }] }],
      'no-restricted-syntax': [
        'error',
        { selector: `ImportExpression > Literal[value=/${regex}/]`, message },
      ],
    },
  };
}

export default tseslint.config(
  { ignores: ['dist', '.tap', '.cache'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    files: SOURCE.map((folder) => `${folder}/**/*.ts`),
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-non-null-assertion': 'error',
      '@typescript-eslint/switch-exhaustiveness-check': [
        'error',
        { considerDefaultExhaustiveForUnions: true },
      ],
    },
  },
  {
    // One pattern that is slow on some text lets a single request stall every other.
    files: SOURCE.map((folder) => `${folder}/**/*.{ts,js}`),
    plugins: { regexp },
    rules: {
      'regexp/no-super-linear-backtracking': ['error', { report: 'potential' }],
      'regexp/no-super-linear-move': ['error', { report: 'potential' }],
    },
  },
  {
    rules: {
      eqeqeq: 'error',
      '@typescript-eslint/no-unused-vars': [
        'error',
        { ignoreRestSiblings: true, argsIgnorePattern: '^_' },
      ],
    },
  },
  {
    files: ['**/*.{js,mjs,cjs}'],
    languageOptions: { globals: { console: 'readonly', process: 'readonly', URL: 'readonly' } },
  },
  SOURCE.map(importDirections),
);
